from types import SimpleNamespace

import numpy as np
import pytest
from lab_tables import CHANNELS, NAMES, mixtures, read_csv, saved, succeed
from small_fits import shifts

import pyro_wsgplvm.report.page
from pyro_wsgplvm.cli import baseline, cross_validation, fitting


@pytest.fixture(scope="session", autouse=True)
def small_pls():
    """Tuning PLS over all its sizes and folds would take longer than the small fits beside it."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(baseline, "MOST_FACTORS", 4)
        patch.setattr(cross_validation, "PLS_FOLDS", 3)
        yield


@pytest.fixture(scope="session")
def calibrated(tmp_path_factory):
    """One run of ``fit`` on a German Excel file: s39 is partly known, s40 to s45 not at all."""
    folder, truth = tmp_path_factory.mktemp("calibrated"), mixtures(46, shift=0.3)
    truth.insert(1, "Temperature", 25 + 5 * shifts(46))
    table = truth.copy()
    table.loc[40:, NAMES] = np.nan
    table.loc[39, ["fat", "protein"]] = np.nan
    table.loc[44, CHANNELS[5]] += 3
    table.loc[45, CHANNELS] = np.nan
    table.loc[3, CHANNELS[2]] = np.nan
    path = saved(table, folder / "scans.csv", sep=";", decimal=",", na_rep="NA")
    flags = ["--conditions", "temperature", "--wavelength-range", ":950", "--folds", 2]
    flags += ["--latent-dims", 1, "--max-steps", 10, "--out", folder / "out"]
    studies, describe = [], fitting.calibration_report
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fitting, "calibration_report", lambda study: studies.append(study) or describe(study))
        result = succeed("fit", path, "--components", ",".join(NAMES), *flags)
    table, truth = table.set_index("sample"), truth.set_index("sample")
    return SimpleNamespace(out=folder / "out", table=table, truth=truth, result=result, study=studies[0])


@pytest.fixture
def no_plots(monkeypatch):
    """For tests that do not look at the plots, which take most of a small run's time."""
    monkeypatch.setattr(pyro_wsgplvm.report.page, "_svg", lambda panel: "")


@pytest.fixture
def predict(calibrated, tmp_path):
    """Run ``predict`` on a table. Gives the predictions and the run, or with ``how=refusal`` the message."""

    def predict(table, *flags, model=calibrated.out / "model.wsgplvm", how=succeed):
        path, out = saved(table, tmp_path / "new.csv", na_rep="NA"), tmp_path / "predicted.csv"
        out.unlink(missing_ok=True)
        result = how("predict", model, path, "--out", out, "--force", *flags)
        assert out.exists() == (how is succeed)
        return (read_csv(out), result) if how is succeed else result

    return predict
