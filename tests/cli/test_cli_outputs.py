"""Earlier results are safe, and no file is left half-written."""

from pathlib import Path

import pytest
from lab_tables import QUICK, mixtures, refusal, run, saved

import pyro_wsgplvm as ws
from pyro_wsgplvm.cli.console import Refusal
from pyro_wsgplvm.cli.outputs import Outputs


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_nothing_is_replaced_without_force(calibrated, tmp_path):
    path, before = saved(mixtures(), tmp_path / "t.csv"), contents(calibrated.out)
    assert "--force" in refusal("fit", path, "--components", "fat", "--out", calibrated.out)
    assert "--force" in refusal("predict", calibrated.out, path, "--out", calibrated.out / "weights.csv")
    assert contents(calibrated.out) == before


def test_force_spares_inputs_and_folders(calibrated, tmp_path):
    path = saved(mixtures(), tmp_path / "t.csv")
    assert "is an input" in refusal("predict", calibrated.out, path, "--out", path, "--force")
    assert "is a folder" in refusal("predict", calibrated.out, path, "--out", tmp_path, "--force")
    assert "is a file" in refusal("fit", path, "--components", "fat", "--out", path / "out", "--force")


@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(28, "No space left on device")])
def test_a_run_that_fails_while_writing_leaves_nothing(tmp_path, monkeypatch, no_plots, error):
    def half_save(self, path):
        path.write_bytes(b"half")
        raise error

    monkeypatch.setattr(ws.WSGPLVMRegressor, "save", half_save)
    path = saved(mixtures(12), tmp_path / "t.csv")
    result = run("fit", path, "--components", "fat", "--independent", "--out", tmp_path / "new/out", *QUICK)
    assert result.exit_code == 1
    assert result.stderr.rstrip().endswith(("Aborted!", "No space left on device"))
    assert list(tmp_path.iterdir()) == [path]


def write_new(outputs):
    with outputs.drafts() as drafts:
        for draft in drafts:
            draft.write_bytes(b"new")


@pytest.fixture
def fail_to_move(tmp_path, monkeypatch):
    """Make the old files a.csv and b.csv. Call it with a file's name, and the error on moving it."""
    replace = Path.replace
    for name in ("a.csv", "b.csv"):
        (tmp_path / name).write_bytes(b"old")

    def fail_to_move(name, error):
        def move(source, target):
            if tmp_path / name in (source, target):
                raise error
            return replace(source, target)

        monkeypatch.setattr(Path, "replace", move)
        return [tmp_path / name for name in ("a.csv", "b.csv", "c.csv")]

    return fail_to_move


def test_files_are_replaced_all_together_or_not_at_all(tmp_path, fail_to_move):
    with pytest.raises(KeyboardInterrupt):
        write_new(Outputs(fail_to_move("c.csv", KeyboardInterrupt), force=True))
    assert contents(tmp_path) == {"a.csv": b"old", "b.csv": b"old"}


@pytest.mark.parametrize(
    ("inseparable", "new"),
    [(False, ["a.csv", "b-2.csv", "c.csv"]), (True, ["a-2.csv", "b-2.csv", "c-2.csv"])],
)
def test_a_file_that_is_open_elsewhere_loses_no_result(tmp_path, fail_to_move, capsys, inseparable, new):
    outputs = Outputs(
        fail_to_move("b.csv", PermissionError(13, "In use")), force=True, inseparable=inseparable
    )
    write_new(outputs)
    assert contents(tmp_path) == {"a.csv": b"old", "b.csv": b"old"} | dict.fromkeys(new, b"new")
    assert [path.name for path in outputs.paths] == new
    assert "b.csv could not be replaced" in capsys.readouterr().err


def test_a_file_that_appeared_during_the_run_is_kept_and_so_are_the_results(tmp_path):
    outputs = Outputs([tmp_path / "a", tmp_path / "b"], force=False)
    (tmp_path / "b").write_bytes(b"theirs")
    write_new(outputs)
    assert contents(tmp_path) == {"b": b"theirs", "a-2": b"new", "b-2": b"new"}


def test_force_spares_the_files_in_a_folder_of_scans(tmp_path):
    (tmp_path / "scan.csv").touch()
    with pytest.raises(Refusal, match="lies among the scans"):
        Outputs([tmp_path / "scan.csv"], force=True, inputs=[tmp_path])


def test_a_private_file_stays_private_when_it_is_replaced(tmp_path):
    paths = [tmp_path / name for name in ("model.wsgplvm", "weights.csv")]
    for path, mode in zip(paths, (0o600, 0o640), strict=True):
        path.touch()
        path.chmod(mode)
    write_new(Outputs(paths, force=True))
    assert [(path.read_bytes(), path.stat().st_mode & 0o777) for path in paths] == [
        (b"new", 0o600),
        (b"new", 0o640),
    ]
