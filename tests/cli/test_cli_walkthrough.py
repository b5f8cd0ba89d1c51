"""The manual's way from a folder to a report runs, and gives what the page says."""

import re
import shlex
from pathlib import Path

import pandas as pd
import pytest
from lab_tables import QUICK, succeed

PAGE = Path(__file__).parents[2] / "docs/walkthrough.md"
# For the model that is adapted. A linear one errs more on meat than the second instrument's shift makes it.
WITH_LATENTS = ["--folds", 2, "--latent-dims", 4, "--max-steps", 10]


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
        quickly = []
        if arguments[0] == "fit":
            quickly = [*(WITH_LATENTS if "--exclude" in arguments else QUICK), "--independent"]
        printed.append(" ".join(succeed(*arguments, *quickly).stdout.split()))

    inspected, first_fit, second_fit, validated, _, adapted = printed
    assert "Spectra: 80" in inspected
    assert "known value of 'meat7' (row 7)" in first_fit
    assert "on 79 spectra" in second_fit
    assert float(re.search(r"RMSEP.*? fat 30 (\S+)", validated)[1]) < 5  # the fat's own spread is 13
    assert "calibration spectra" not in validated
    assert "RMSEP" in Path("validation-report.html").read_text("utf-8")
    assert pd.read_excel("predicted.xlsx")["sample"].tolist() == [f"meat{row}" for row in range(81, 111)]
    after, before = map(float, re.search(r"Before.*? fat 8 (\S+) (\S+)", adapted).groups())
    assert after < before
