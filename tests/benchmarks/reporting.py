"""What the benchmark scripts share: their arguments and their Markdown."""

import argparse
from pathlib import Path

import numpy as np


def parser(description):
    result = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    result.add_argument(
        "--data", type=Path, help="the folder that holds wulfert/, oil_flow/, rock/ and wang/"
    )
    return result


def markdown(table):
    def cell(value):
        if isinstance(value, str):
            return value
        return "" if np.isnan(value) else f"{value:,.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.3g}"

    lines = [table.columns, ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "\n".join(f"| {' | '.join(map(cell, line))} |" for line in lines)
