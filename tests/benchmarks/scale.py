"""Time and peak memory on large simulated data. Each case runs in a process of its own, on Linux.

python tests/benchmarks/scale.py
"""

import multiprocessing
import re
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import reporting

import pyro_wsgplvm as ws


def simulate(rows, channels, seed=0):
    """Four peaks that shift and widen with two conditions."""
    rng, axis = np.random.default_rng(seed), np.linspace(0, 1, channels)
    weights, spectra = rng.dirichlet(np.ones(4), rows), np.empty((rows, channels))
    for first in range(0, rows, 2000):
        own = weights[first : first + 2000]
        shift, width = rng.normal(size=(2, len(own), 1, 1))
        centres = np.linspace(0.2, 0.8, 4)[:, None] + 0.01 * shift
        peaks = np.exp(-0.5 * ((axis - centres) / (0.08 * np.exp(0.05 * width))) ** 2)
        spectra[first : first + 2000] = np.einsum("nc,ncm->nm", own, peaks) + rng.normal(
            0, 0.01, (len(own), channels)
        )
    return spectra, weights, axis


def gigabytes(field, process="self"):
    found = re.search(rf"{field}:\s+(\d+)", Path(f"/proc/{process}/status").read_text())
    return int(found[1]) / 2**20 if found else 0.0


def one_step(rows, channels):
    spectra, weights, axis = simulate(rows, channels)
    weights[rows // 2 :] = np.nan
    sizes = {"latent_dim": 5, "num_latent_inducing": 30, "num_wavelength_inducing": 40}
    model = ws.WSGPLVM(spectra, weights, wavelengths=axis, **sizes)
    loss, times = ws.CollapsedELBO()(model, ws.WSGPLVMGuide(model)), []
    for _ in range(4):
        began = time.perf_counter()
        loss().backward()
        times.append(time.perf_counter() - began)
    return {
        "case": f"step, {rows:,} x {channels:,}",
        "seconds": np.median(times[1:]),
        "GB": gigabytes("VmHWM"),
    }


def whole_fit(rows, channels):
    """The default regressor. A tiny fit first, so that imports do not count."""
    spectra, weights, axis = simulate(rows, channels)
    ws.WSGPLVMRegressor(latent_dims=[0, 1], max_steps=2).fit(spectra[:20, :20], weights[:20])
    began = time.perf_counter()
    ws.WSGPLVMRegressor(wavelengths=axis, random_state=0).fit(spectra, weights)
    seconds = time.perf_counter() - began
    return {"case": f"default fit, {rows:,} x {channels:,}", "seconds": seconds, "GB": gigabytes("VmHWM")}


def image(side, n_jobs):
    """Memory is that of this process and its workers, without the mapped file's pages."""
    spectra, weights, axis = simulate(200, 200)
    estimator = ws.WSGPLVMRegressor(wavelengths=axis, random_state=0).fit(spectra, weights)
    with tempfile.TemporaryDirectory() as folder:
        cube = np.lib.format.open_memmap(Path(folder) / "cube.npy", "w+", np.float32, (side, side, 200))
        truth = np.empty((side, side, 4))
        for line in range(side):
            cube[line], truth[line], _ = simulate(side, 200, seed=1 + line)
        peaks, done = [], threading.Event()

        def watch():
            while not done.wait(0.05):
                workers = [child.pid for child in multiprocessing.active_children()]
                peaks.append(sum(gigabytes("RssAnon", process) for process in ["self", *workers]))

        threading.Thread(target=watch, daemon=True).start()
        began = time.perf_counter()
        maps = estimator.set_params(n_jobs=n_jobs, progress=True).predict(cube)
        seconds = time.perf_counter() - began
        done.set()
    case = f"predict {side} x {side} pixels, {len(estimator.members_)} models, n_jobs={n_jobs}"
    found = {"spectra a second": side**2 / seconds, "RMSE": np.sqrt(np.mean((maps - truth) ** 2))}
    return {"case": case, "seconds": seconds, "GB": max(peaks)} | found


def main():
    parser = reporting.parser(__doc__)
    parser.add_argument("--side", type=int, default=300, help="of the image")
    parser.add_argument("--large", action="store_true", help="add cases that are ten times larger again")
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    cases = [
        (one_step, 10_000, 200),
        (one_step, 100_000, 200),
        (one_step, 10_000, 2000),
        (whole_fit, 200, 200),
        (whole_fit, 2000, 200),
        (whole_fit, 200, 2000),
    ]
    if options.large:
        cases += [(one_step, 1_000_000, 200), (whole_fit, 20_000, 200), (whole_fit, 200, 20_000)]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        lines = [pool.submit(*case).result() for case in cases]
    lines.append(image(options.side, options.jobs))
    print(reporting.markdown(pd.DataFrame(lines)))


if __name__ == "__main__":
    main()
