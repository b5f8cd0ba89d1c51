"""``unmix`` on a table and on a cube."""

import re

import numpy as np
import pandas as pd
import pytest
from lab_tables import refusal, succeed, words
from mixtures import error, mixtures

import pyro_wsgplvm as ws
from pyro_wsgplvm.cli import mapping, unmixing

NM = 1000 + 10 * np.arange(40)
NAMES = ["component_1", "component_2", "component_3"]
X, R, SIGNALS = mixtures(60, alpha=0.3)


def written(path, spectra, names=None, wavelengths=NM):
    names = names or [f"s{row}" for row in range(len(spectra))]
    pd.DataFrame(spectra, names, [f"{nm} nm" for nm in wavelengths]).to_csv(path, index_label="sample")
    return path


@pytest.fixture
def scans(tmp_path):
    return written(tmp_path / "scans.csv", X)


def test_a_table_gives_fractions_signals_and_a_report_and_replaces_nothing(tmp_path):
    spectra = X.copy()
    spectra[3] = 0
    scans = written(tmp_path / "scans.csv", spectra)
    out = tmp_path / "out"
    result = succeed("unmix", scans, "--exclude", "s0", "--out", out)
    assert "suggest 3 components, as fitted" in words(result)
    assert "no usable spectrum in 1 more" in words(result)

    weights = pd.read_csv(out / "weights.csv", index_col="sample")
    assert weights.loc["s3", "outlier"]
    weights = weights.dropna()
    assert error(weights[NAMES].to_numpy(), R[weights["row"] - 1]) < 0.01
    assert (weights["component_1_low"] <= weights["component_1"]).all()
    assert (weights["component_1_high"] > weights["component_1_low"]).all()

    unmixer = ws.load(out / "unmixer.wsgplvm")
    np.testing.assert_allclose(unmixer.transform(X[4:]), weights.loc["s4":, NAMES], atol=1e-6)
    signals, std = (ws.read_table(out / name) for name in ("signals.csv", "signals-std.csv"))
    assert (signals.unit, signals.wavelengths.tolist()) == ("nm", NM.tolist())
    np.testing.assert_allclose([signals.spectra, std.spectra**2], unmixer.pure_signals(), rtol=1e-5)
    report = (out / "report.html").read_text("utf-8")
    assert report.count("<figure>") == 4
    assert "Mean width of the interval" in report

    assert "already exists" in refusal("unmix", scans, "--out", out)
    assert "is an input" in refusal("unmix", scans, "--library", out / "signals.csv", "--out", out, "--force")
    assert "holds an unmixer" in refusal("predict", out / "unmixer.wsgplvm", scans, "--out", out / "new.csv")


def test_a_resampled_library_names_and_fixes_well_mixed_components(tmp_path, no_plots):
    spectra, truth, signals = mixtures(40, alpha=15, baseline=0.3)
    scans = written(tmp_path / "scans.csv", spectra)
    flags = ["--wavelength-range", "1040:", "--out", tmp_path / "out"]
    assert "do not pin every component down" in words(succeed("unmix", scans, "--n-components", 3, *flags))

    finer = np.arange(1390, 1030, -3)
    resampled = [5 * np.interp(finer, NM, signal) for signal in signals]
    library = written(tmp_path / "library.csv", resampled, ["a", "b", "c"], finer)
    flags += ["--library", library, "--library-error", 0.01, "--nonnegative", "--force"]
    assert "Add --resample" in refusal("unmix", scans, *flags)
    assert "set the components apart" in words(succeed("unmix", scans, *flags, "--resample"))
    weights = pd.read_csv(tmp_path / "out" / "weights.csv")
    np.testing.assert_allclose(weights[["a", "b", "c"]], truth, atol=0.04)


@pytest.mark.filterwarnings("ignore:Image data contains NaN")
def test_a_cube_is_sampled_and_mapped_in_blocks(tmp_path, monkeypatch, no_plots):
    envi = pytest.importorskip("spectral.io.envi")
    spectra, truth, _ = mixtures(120, alpha=0.3, bright=0.2)
    spectra[:10] = 0
    spectra[:, 7] = 1e6
    header = {"wavelength": NM.tolist(), "bbl": [int(band != 7) for band in range(40)], "x start": "5"}
    envi.save_image(str(tmp_path / "scene.hdr"), spectra.reshape(12, 10, 40), metadata=header)
    monkeypatch.setattr(mapping, "BLOCK_VALUES", 10 * 40)
    monkeypatch.setattr(unmixing, "MOST_ROWS", 80)
    out = tmp_path / "out"
    result = succeed("unmix", tmp_path / "scene.hdr", "--n-components", 3, "--out", out)
    assert "Brightness is free" in words(result)
    assert "among 110 spectra" in words(result)

    maps = envi.open(str(out / "maps.hdr"))
    assert (maps.metadata["band names"][:3], maps.metadata["x start"]) == (NAMES, "5")
    fractions = np.array(maps.load())[..., :3].reshape(120, 3)
    assert np.isnan(fractions[:10]).all()
    assert error(fractions[10:], truth[10:]) < 0.03
    assert (out / "maps.png").read_bytes().startswith(b"\x89PNG")
    fitted = ws.load(out / "unmixer.wsgplvm").posterior_.model.names.samples
    assert len(fitted) == 80
    assert {name.split(",")[0] for name in fitted} == {f"line {line}" for line in range(2, 13)}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--n-components", 61], "more than the data have"),
        (["--snv", "--nonnegative"], "negative beyond their noise.*leave out --nonnegative"),
        (["--library-error", 0.1], "needs a --library"),
        (["--wavelength-range", "1:2"], "No channel lies within"),
    ],
)
def test_bad_flags_get_a_clear_message_and_write_nothing(scans, flags, message):
    assert re.search(message, refusal("unmix", scans, *flags, "--out", scans.with_name("out")))
    assert not scans.with_name("out").exists()


@pytest.mark.parametrize(
    ("library", "message"),
    [
        ({"spectra": SIGNALS, "wavelengths": NM + 500}, "on another axis.*range that both have"),
        ({"spectra": SIGNALS, "names": ["a", "a", "b"]}, "'a' twice"),
        ({"spectra": np.where(NM == 1100, np.nan, SIGNALS)}, "no value at 1100"),
    ],
)
def test_a_library_that_cannot_serve_is_refused(scans, library, message):
    path = written(scans.with_name("library.csv"), **library)
    assert re.search(message, refusal("unmix", scans, "--library", path, "--out", scans.with_name("out")))
