"""What the benchmark scripts share: their arguments and their Markdown."""

import argparse
import json
from pathlib import Path

import numpy as np
import pandas as pd


def parser(description):
    result = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    result.add_argument(
        "--data", type=Path, help="the folder that holds wulfert/, oil_flow/, rock/ and wang/"
    )
    return result


def resumable_parser(description, name):
    result = parser(description)
    result.add_argument("--out", type=Path, default=Path("benchmark-results") / name)
    return result


def gather(out, tasks):
    """Return a line for each task, a function and its arguments. Finished ones are kept in out."""
    out.mkdir(parents=True, exist_ok=True)
    lines = []
    for name, (function, *arguments) in tasks.items():
        path = out / f"{name}.json"
        if not path.exists():
            path.with_suffix(".part").write_text(json.dumps(function(*arguments)))
            path.with_suffix(".part").replace(path)
        lines.append({"case": name} | json.loads(path.read_text()))
    return pd.DataFrame(lines)


def markdown(table):
    def cell(value):
        if isinstance(value, str):
            return value
        return "" if np.isnan(value) else f"{value:,.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.3g}"

    lines = [table.columns, ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "\n".join(f"| {' | '.join(map(cell, line))} |" for line in lines)
