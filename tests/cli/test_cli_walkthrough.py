"""The manual's way from a folder to a report runs, and gives what the page says."""

import re
import shlex
from pathlib import Path

import pandas as pd
import pytest
from lab_tables import succeed, words

PAGE = Path(__file__).parents[2] / "docs/walkthrough.md"


@pytest.mark.slow
def test_the_walkthrough(tmp_path, monkeypatch, no_plots):
    monkeypatch.chdir(tmp_path)
    printed = []
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", PAGE.read_text("utf-8"), re.M | re.S):
        if language == "python":
            exec(block, {})
            continue
        program, *arguments = shlex.split(block.replace("\\\n", ""))
        assert program == "wsgplvm"
        quickly = ["--max-steps", 10] if arguments[0] == "fit" else []
        printed.append(words(succeed(*arguments, *quickly)))

    _, inspected, first_fit, second_fit, validated, judged, watched, updated, later, adapted = printed
    assert pd.read_csv("to-the-lab.csv")["sample"].tolist() == pd.read_csv("scans-lab.csv")["sample"].tolist()
    assert "Spectra: 100" in inspected
    assert "known value of 'meat9'" in first_fit
    assert "on 39 spectra" in second_fit
    assert float(re.search(r"RMSEP.*? fat 25 (\S+)", validated)[1]) < 5  # the fat's own spread is 13
    assert "calibration spectra" not in validated
    assert "RMSEP" in Path("validation-report.html").read_text("utf-8")
    decided = pd.read_excel("predicted.xlsx", index_col="sample")
    assert decided.index.tolist() == [f"meat{row}" for row in range(101, 126)]
    fat = pd.read_csv("new-lab.csv", index_col="sample")["fat"]
    assert fat[decided["spec"] == "pass"].max() < 20 < fat[decided["spec"] == "fail"].min()
    assert "Specification:" in judged
    assert re.search("sustained drift in .* began at 2025-03-16", watched)
    for count, text in ((31, updated), (8, adapted)):
        after, before = map(float, re.search(rf"Before.*? fat {count} (\S+) (\S+)", text).groups())
        assert after < before
    assert re.search(r"ws-\w+", validated)[0] in later
