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


def test_files_are_replaced_all_together_or_not_at_all(tmp_path, monkeypatch):
    for name in "ab":
        (tmp_path / name).write_bytes(b"old")
    outputs, replace = Outputs(tmp_path, "abc", force=True), Path.replace

    def locked(source, target):
        if target == tmp_path / "c":
            raise PermissionError
        return replace(source, target)

    with monkeypatch.context() as patch, pytest.raises(PermissionError):
        patch.setattr(Path, "replace", locked)
        write_new(outputs)
    assert contents(tmp_path) == dict.fromkeys("ab", b"old")
    write_new(outputs)
    assert contents(tmp_path) == dict.fromkeys("abc", b"new")


def test_a_file_that_appeared_during_the_run_is_kept(tmp_path):
    outputs = Outputs(tmp_path, "ab", force=False)
    (tmp_path / "b").write_bytes(b"theirs")
    with pytest.raises(Refusal, match="already exists"):
        write_new(outputs)
    assert contents(tmp_path) == {"b": b"theirs"}
