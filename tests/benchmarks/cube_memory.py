"""The peak memory and the processor time of `wsgplvm predict` on cubes of growing size.

    python tests/benchmarks/cube_memory.py [--lines 500 2000 6000]

Each cube has 500 pixels a line and 100 bands of 32-bit floats, tiled from the Tecator spectra. The model
has no latents, which makes the run short and changes nothing in how the cube is read. Linux only.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
from cold_start import usage_of
from spectral.io import envi

import pyro_wsgplvm as ws

SAMPLES = 500


def write_cube(header, meat, lines):
    line = meat.spectra[np.arange(SAMPLES) % len(meat.spectra)].astype("<f4")
    with header.with_suffix(".img").open("wb") as data:
        for _ in range(lines):
            line.tofile(data)
    layout = {"lines": lines, "samples": SAMPLES, "bands": line.shape[1], "interleave": "bip"}
    numbers = {"data type": 4, "byte order": 0, "header offset": 0}
    envi.write_envi_header(str(header), layout | numbers | {"wavelength": meat.wavelengths.tolist()})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lines", type=int, nargs="+", default=[500, 2000, 6000])
    sizes = parser.parse_args().lines
    meat = ws.datasets.load_tecator()
    model = ws.WSGPLVMRegressor(wavelengths=meat.wavelengths, latent_dims=[0], smooth=False, random_state=0)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        model.fit(meat.spectra, meat.weights).save(folder / "model.wsgplvm")
        print("pixels      cube (MB)  peak memory (MB)  processor time (s)")
        for lines in sizes:
            write_cube(folder / "cube.hdr", meat, lines)
            files = [folder, folder / "cube.hdr", "--out", folder / "maps.hdr", "--force"]
            usage = usage_of(sys.executable, "-m", "pyro_wsgplvm", "predict", *files)
            cube = (folder / "cube.img").stat().st_size / 2**20
            seconds = usage.ru_utime + usage.ru_stime
            print(f"{lines * SAMPLES:<10,}  {cube:9.0f}  {usage.ru_maxrss / 1024:16.0f}  {seconds:18.0f}")


if __name__ == "__main__":
    main()
