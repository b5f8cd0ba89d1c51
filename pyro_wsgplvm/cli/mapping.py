"""``wsgplvm predict`` on an ENVI cube: maps, made a block of lines at a time."""

import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from tqdm import tqdm

from pyro_wsgplvm.cli.alignment import Alignment
from pyro_wsgplvm.cli.console import Console, say, say_paragraph
from pyro_wsgplvm.cli.outputs import Outputs
from pyro_wsgplvm.cli.saved import SavedModel
from pyro_wsgplvm.report import maps
from pyro_wsgplvm.report.estimates import estimate
from pyro_wsgplvm.tables import Cube, counted

BLOCK_VALUES = 2_000_000  # read at a time, though never less than a line: 16 MB, and thousands of spectra
ENDINGS = (".hdr", ".img", ".png")
TABLE_ENDINGS = (".csv", ".xlsx")


def outputs_for(out: Path, force: bool, inputs: Sequence[Path]) -> Outputs:
    """Name the maps' header, their data and their picture after ``out``."""
    if out.is_dir():
        out /= "maps"
    stem = out.stem if out.suffix.lower() in (*ENDINGS, *TABLE_ENDINGS) else out.name
    return Outputs([out.parent / (stem + ending) for ending in ENDINGS], force, inputs, inseparable=True)


def run(path: Path, cube: Cube, resample: bool, jobs: int, outputs: Outputs, console: Console) -> None:
    """Write the maps. Only a block and the picture's pixels are held, however large the cube."""
    model = SavedModel.load(path, jobs)
    align = Alignment(model, cube.wavelengths, cube.unit, resample, console)
    if model.conditions:
        console.note("A cube has no logged conditions, so they are estimated from the spectra.")
    lines, samples, _ = cube.shape
    step = maps.picture_step((lines, samples))
    pictured = []
    empty = 0
    outliers = 0
    with outputs.drafts() as (header_file, data_file, picture_file):
        with data_file.open("wb") as data:
            for start, spectra in blocks(cube, len(model.channels)):
                estimates = estimate(model.estimator, align(spectra), None)
                bands = maps.bands(estimates)
                np.column_stack(list(bands.values())).astype(maps.STORED_TYPE).tofile(data)

                line, sample = np.divmod(start * samples + np.arange(len(estimates)), samples)
                pictured.append(estimates[(line % step == 0) & (sample % step == 0)])
                has_spectrum = estimates["diagnosis"]["q"].notna()
                empty += (~has_spectrum).sum()
                outliers += int(estimates["diagnosis"]["outlier"][has_spectrum].sum())
        header = maps.envi_header((lines, samples), list(bands), cube.header)
        header_file.write_bytes(header + f"model = {model.identifier}\n".encode())
        picture_size = (len(range(0, lines, step)), len(range(0, samples, step)))
        maps.save_picture(picture_file, pd.concat(pictured), picture_size)

    say_paragraph(f"{model.identity_in_words()} {model.verdict_in_words()}")
    say(f"Wrote {len(bands)} maps of {lines} by {samples} pixels to {', '.join(map(str, outputs.paths))}")
    if empty:
        say(f"No usable spectrum in {counted(empty, 'pixel')}.")
    part = outliers / max(lines * samples - empty, 1)
    say(f"{counted(outliers, 'outlier')} ({part:.1%}), not to be trusted." if outliers else "No outliers.")


def blocks(cube: Cube, model_channels: int) -> Iterator[tuple[int, np.ndarray]]:
    """Yield the first line of each block, and its pixels' spectra in reading order, n x bands."""
    lines, samples, bands = cube.shape
    block_lines = max(1, BLOCK_VALUES // (samples * max(bands, model_channels)))
    with tqdm(total=lines, unit="line", delay=1, leave=False, disable=not sys.stderr.isatty()) as bar:
        for start in range(0, lines, block_lines):
            block = cube.read_lines(start, start + block_lines)
            yield start, block.reshape(-1, bands)
            bar.update(len(block))
