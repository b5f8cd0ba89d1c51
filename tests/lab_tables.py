"""Small tables as a lab would have them, and a way to run the command line on them."""

import numpy as np
import pandas as pd
from click.testing import CliRunner
from small_fits import fractions, mix, shifts

from pyro_wsgplvm.cli import main

NAMES = ["water", "fat", "protein"]
CHANNELS = [f"{850 + 10 * step} nm" for step in range(12)]
QUICK = ["--latent-dims", 0, "--max-steps", 3]


def mixtures(rows=40, seed=0, shift=0.0):
    weights = fractions(rows, seed=seed)
    spectra = mix(weights, shift * shifts(rows), seed=seed)
    table = pd.DataFrame(np.hstack([100 * weights, spectra]), columns=NAMES + CHANNELS)
    table.insert(0, "sample", [f"s{row:02d}" for row in range(rows)])
    return table


def saved(table, path, **options):
    table.to_csv(path, index=False, **options)
    return path


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def succeed(*arguments):
    result = run(*arguments)
    assert result.exit_code == 0, result.output
    return result


def refusal(*arguments):
    """The one error message."""
    result = run(*arguments)
    assert result.exit_code != 0
    assert result.stdout == ""
    assert result.stderr.count("Error:") == 1
    return result.stderr.partition("Error:")[2]


def words(result):
    """What a run printed as its results, without the line breaks."""
    return " ".join(result.stdout.split())


def read_csv(path):
    exactly = dict.fromkeys(NAMES, lambda cell: float(cell or "nan"))
    return pd.read_csv(path, index_col="sample", converters=exactly)
