"""The processor time and the peak memory of unmixing a scene, in Python and by the command. Linux only.

    python tests/benchmarks/unmixing_scale.py [--lines 250] [--components 5]

A line has 400 pixels of 200 bands, whose brightness and shapes vary. The times include starting Python.
"""

import argparse
import sys
import tempfile
from pathlib import Path

from cold_start import usage_of

# A child starts with its parent's peak memory, so this process imports nothing large.
WRITE = """
import sys, numpy as np
from spectral.io import envi
sys.path.insert(0, sys.argv[1])
from unmixing_sets import peaks
lines, components = map(int, sys.argv[3:])
rng = np.random.default_rng(0)
signals, _ = peaks(rng, components, 400, wander=1.0, channels=200)
fractions = rng.dirichlet(np.full(components, 0.5), (lines, 400))
scene = np.einsum("lnc,ncm->lnm", fractions, signals) * rng.lognormal(0, 0.2, (lines, 400, 1))
envi.save_image(sys.argv[2], scene + rng.normal(0, 0.01, scene.shape))
"""
UNMIX = """
import sys, numpy as np, pyro_wsgplvm as ws
scene = np.fromfile(sys.argv[1]).reshape(-1, 400, 200)
unmixer = ws.WSGPLVMUnmixer(int(sys.argv[2]), random_state=0).fit(scene)
unmixer.transform(scene), unmixer.transform_interval(scene), unmixer.diagnose(scene)
"""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lines", type=int, default=250)
    parser.add_argument("--components", type=int, default=5)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        header = Path(scratch, "scene.hdr")
        usage_of(
            sys.executable, "-c", WRITE, Path(__file__).parent, header, options.lines, options.components
        )
        flags = ["--n-components", options.components, "--out", header.with_name("out")]
        runs = {
            "Python": ["-c", UNMIX, header.with_suffix(".img"), options.components],
            "command": ["-m", "pyro_wsgplvm", "unmix", header, *flags],
        }
        for name, arguments in runs.items():
            usage = usage_of(sys.executable, *arguments)
            print(f"{name}: {usage.ru_utime + usage.ru_stime:.0f} s, {usage.ru_maxrss / 1024:.0f} MB")


if __name__ == "__main__":
    main()
