"""Time and memory to read folders of scans, and the time to refuse input past the limits. On Linux.

python tests/benchmarks/folder_reading.py [--scans 500 5000] [--channels 1000]

Each case runs in a process of its own. Seconds are CPU time. Memory is the peak beyond the imports.
"""

import argparse
import multiprocessing
import re
import struct
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from zipfile import ZipFile

import numpy as np
import openpyxl
import pandas as pd
import reporting
from scipy.io import savemat

from pyro_wsgplvm.tables import TableError, read_table
from pyro_wsgplvm.tables.building.axes import MAX_VALUES
from pyro_wsgplvm.tables.decoding.files import MAX_BYTES
from pyro_wsgplvm.tables.folders.listing import MAX_FILES
from pyro_wsgplvm.tables.splitting.grid import MAX_CELLS


def csv_scan(axis, spectrum):
    lines = (f"{wavelength:.1f},{value:.6f}\n" for wavelength, value in zip(axis, spectrum, strict=True))
    return ("Instrument,NIR 5\nScans,32\nWavelength (nm),Abs\n" + "".join(lines)).encode()


def spc_scan(axis, spectrum):
    header = struct.pack("<BBBbIddIBB", 0, 0x4B, 0, -128, len(axis), axis[0], axis[-1], 1, 3, 2)
    return header.ljust(512 + 32, b"\0") + spectrum.astype("<f4").tobytes()


WRITERS = {"csv": csv_scan, "spc": spc_scan}


def megabytes(field):
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def measure(path, reference=None):
    """Give the CPU seconds, the MB, and the shape of the spectra or the error."""
    memory_before = megabytes("VmRSS")
    began = time.process_time()
    try:
        table = read_table(path, reference=reference)
        outcome = table.spectra.shape
    except TableError as error:
        outcome = str(error)
    return time.process_time() - began, megabytes("VmHWM") - memory_before, outcome


def measure_apart(*arguments):
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, *arguments).result()


def folder_case(folder, suffix, scans, channels):
    rng = np.random.default_rng(0)
    axis = 900 + 0.5 * np.arange(channels)
    for number in range(scans):
        (folder / f"oil_{number}.{suffix}").write_bytes(WRITERS[suffix](axis, rng.random(channels)))
    reference = folder / "lab.csv"
    reference.write_text("Sample,Fat\n" + "".join(f"oil_{number},{number % 40}\n" for number in range(scans)))
    seconds, memory, shape = measure_apart(folder, reference)
    assert shape == (scans, channels), shape
    return {
        "case": f"{scans:,} {suffix.upper()} files of {channels:,} channels",
        "seconds": seconds,
        "ms a scan": 1000 * seconds / scans,
        "MB": memory,
        "MB of spectra": 8 * scans * channels / 2**20,
    }


def too_many_bytes(folder):
    with (folder / "table.csv").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    return folder / "table.csv"


def too_many_cells(folder):
    (folder / "table.csv").write_text(("1," * 1000 + "1\n") * (MAX_CELLS // 1000 + 1))
    return folder / "table.csv"


def too_many_files(folder):
    for number in range(MAX_FILES + 1):
        (folder / f"{number}.csv").touch()
    return folder


def too_many_values(folder):
    channels = 100_000
    (folder / "0.spc").write_bytes(spc_scan(np.arange(channels), np.ones(channels)))
    for number in range(1, MAX_VALUES // channels + 1):
        (folder / f"{number}.spc").hardlink_to(folder / "0.spc")
    return folder


def far_row_in_a_workbook(folder):
    book = openpyxl.Workbook()
    book.active.append(["Sample", 850, 852])
    book.save(folder / "near.xlsx")
    with ZipFile(folder / "near.xlsx") as near, ZipFile(folder / "far.xlsx", "w") as far:
        for name in near.namelist():
            far.writestr(name, near.read(name).replace(b'<row r="1"', b'<row r="2000000000"'))
    return folder / "far.xlsx"


def huge_matrix_in_a_structure(folder):
    savemat(folder / "study.mat", {"study": {"X": np.zeros((MAX_CELLS + 1, 1), "u1")}}, do_compression=True)
    return folder / "study.mat"


def many_jcamp_blocks(folder):
    table = "".join(f"{1000 * line}AS000\n" for line in range(1000))
    records = "##TITLE=a\n##FIRSTX=0\n##LASTX=999999\n##NPOINTS=1000000\n##XYDATA=(X++(Y..Y))\n"
    (folder / "blocks.jdx").write_text(f"{records}{table}##END=\n" * 200)
    return folder / "blocks.jdx"


REFUSALS = (
    too_many_bytes,
    too_many_cells,
    too_many_files,
    too_many_values,
    far_row_in_a_workbook,
    huge_matrix_in_a_structure,
    many_jcamp_blocks,
)


def refusal_case(folder, make):
    seconds, memory, message = measure_apart(make(folder))
    assert "the limit" in message, message
    return {"case": f"refusal: {make.__name__.replace('_', ' ')}", "seconds": seconds, "MB": memory}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--scans", type=int, nargs="+", default=[500, 5000])
    parser.add_argument("--channels", type=int, default=1000)
    arguments = parser.parse_args()
    results = []
    for suffix in WRITERS:
        for scans in arguments.scans:
            with tempfile.TemporaryDirectory() as folder:
                results.append(folder_case(Path(folder), suffix, scans, arguments.channels))
    for make in REFUSALS:
        with tempfile.TemporaryDirectory() as folder:
            results.append(refusal_case(Path(folder), make))
    print(reporting.markdown(pd.DataFrame(results)))


if __name__ == "__main__":
    main()
