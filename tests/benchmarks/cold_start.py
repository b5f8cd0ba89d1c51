"""The processor time and the peak memory of one prediction from a cold start, in Python and by the command.

    python tests/benchmarks/cold_start.py [--python PLANT/bin/python] [--runs 7]

The model is the default regressor on the Tecator spectra, which is kept in --out. Linux only.
"""

import argparse
import os
import statistics
import sys
from pathlib import Path

# A child starts with its parent's peak memory, so this process imports nothing large.
FIT = """
import sys, pandas as pd, pyro_wsgplvm as ws
meat = ws.datasets.load_tecator()
spectra = pd.DataFrame(meat.spectra, columns=meat.wavelengths).rename_axis("sample")
spectra[:1].rename(index={0: "meat"}).to_csv(sys.argv[2])
ws.WSGPLVMRegressor(wavelengths=meat.wavelengths, random_state=0).fit(spectra, meat.weights).save(sys.argv[1])
"""
PREDICT = """
import sys, pandas as pd, pyro_wsgplvm as ws
ws.load(sys.argv[1]).predict_interval(pd.read_csv(sys.argv[2], index_col=0).to_numpy())
"""


def usage_of(*command):
    """Run a program in a process of its own, with its output discarded."""
    command = list(map(str, command))
    silence = [(os.POSIX_SPAWN_OPEN, 1, os.devnull, os.O_WRONLY, 0)]
    _, status, usage = os.wait4(os.posix_spawn(command[0], command, os.environ, file_actions=silence), 0)
    if status:
        raise SystemExit("The command failed.")
    return usage


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--python", default=sys.executable, help="the interpreter that predicts")
    parser.add_argument("--runs", type=int, default=7)
    parser.add_argument("--out", type=Path, default=Path("benchmark-results/cold_start"))
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    files = [given.out / "model.wsgplvm", given.out / "spectrum.csv"]
    if not files[0].exists():
        usage_of(sys.executable, "-c", FIT, *files)
    ways = {
        "Python": ["-c", PREDICT, *files],
        "command": ["-m", "pyro_wsgplvm", "predict", *files, "--out", given.out / "found.csv", "--force"],
    }
    print("way      median processor time (s)  peak memory (MB)")
    for way, arguments in ways.items():
        usages = [usage_of(given.python, *arguments) for _ in range(given.runs)]
        seconds = statistics.median(usage.ru_utime + usage.ru_stime for usage in usages)
        print(f"{way:<8} {seconds:25.2f}  {max(usage.ru_maxrss for usage in usages) / 1024:16.0f}")


if __name__ == "__main__":
    main()
