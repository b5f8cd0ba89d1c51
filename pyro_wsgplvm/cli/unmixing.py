"""``wsgplvm unmix``: pure signals and fractions without reference values, for a table or a cube."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from pyro_wsgplvm.cli.calibration import in_absorbance, typed_range, used_channels
from pyro_wsgplvm.cli.console import Console, Refusal, progress, say, say_table
from pyro_wsgplvm.cli.library import read_library
from pyro_wsgplvm.cli.mapping import blocks
from pyro_wsgplvm.cli.options import Range
from pyro_wsgplvm.cli.outputs import Outputs
from pyro_wsgplvm.cli.provenance import signature
from pyro_wsgplvm.cli.reading import Scans, channel_range
from pyro_wsgplvm.cli.summary import say_findings, say_written
from pyro_wsgplvm.estimators.unmixer import WSGPLVMUnmixer
from pyro_wsgplvm.model.start.blind import MOST_ROWS
from pyro_wsgplvm.predict.unmixing import is_blank
from pyro_wsgplvm.report import maps, page, spreadsheet
from pyro_wsgplvm.report import unmixing as reporting
from pyro_wsgplvm.report.wording import named_rows
from pyro_wsgplvm.signal_prior import DEFAULT_STD, SignalPrior
from pyro_wsgplvm.tables import Cube, Table


@dataclass(frozen=True)
class Request:
    """The flags of ``unmix``. Of the reader's, only ``resample`` is here, for the library."""

    n_components: int | None
    library: Path | None
    library_error: float | None
    nonnegative: bool
    brightness: str | None
    exclude: tuple[str, ...]
    ranges: list[Range]
    absorbance: bool
    snv: bool
    seed: int
    resample: bool


def run_table(scans: Scans, request: Request, outputs: Outputs, console: Console) -> None:
    """Unmix the spectra of a table, and write a row of fractions for each."""
    signed = signature(outputs)
    kept = scans.kept_rows(request.exclude, console)
    spectra = scans.table.spectra[kept]
    study = _fitted(spectra, scans.table, scans.source, request, console)
    found = reporting.estimate(study.unmixer, spectra.to_numpy())
    outliers = reporting.outliers(found)
    named = named_rows(spectra.index[outliers], scans.row_numbers[kept][outliers]) if outliers.any() else ""
    report = reporting.report(study, reporting.Tally.of(found), named, [reporting.fractions_panel(found)])
    columns = [("sample", scans.samples[kept]), *reporting.columns(found), ("row", scans.row_numbers[kept])]
    with outputs.drafts() as (weights_file, *files):
        spreadsheet.write(weights_file, columns)
        _write_common(files, study, page.render(report.signed(signed), console.notes))
    _say(report, outputs)


def run_cube(cube: Cube, request: Request, outputs: Outputs, console: Console) -> None:
    """Fit a sample of the pixels, and write the maps. Only a block is held, however large the cube."""
    signed = signature(outputs)
    study = _fitted(_sample(cube, request.seed), cube, cube.header_path.name, request, console)
    lines, samples, bands = cube.shape
    step = maps.picture_step((lines, samples))
    pictured = []
    tally = reporting.Tally()
    with outputs.drafts() as (header_file, data_file, picture_file, *files):
        with data_file.open("wb") as data:
            for start, spectra in blocks(cube, bands):
                found = reporting.estimate(study.unmixer, spectra)
                layers = spreadsheet.with_distinct_headers(reporting.columns(found))
                np.column_stack(list(layers.values())).astype(maps.STORED_TYPE).tofile(data)
                line, sample = np.divmod(start * samples + np.arange(len(found)), samples)
                pictured.append(found[(line % step == 0) & (sample % step == 0)])
                tally += reporting.Tally.of(found)
        header_file.write_bytes(
            maps.envi_header((lines, samples), list(layers), cube.header, reporting.MAPS_DESCRIPTION)
        )
        image = pd.concat(pictured)
        size = (len(range(0, lines, step)), len(range(0, samples, step)))
        reporting.save_picture(picture_file, image, size)
        report = reporting.report(study, tally, "", reporting.map_panels(image, size))
        _write_common(files, study, page.render(report.signed(signed), console.notes))
    _say(report, outputs)


def _sample(cube: Cube, seed: int) -> pd.DataFrame:
    """Return as many random pixels as a fit takes, of those that have a spectrum, named by their places."""
    rng = np.random.default_rng(seed)
    _, samples, bands = cube.shape
    spectra = np.empty((0, bands))
    pixels = np.empty(0, dtype=int)
    lots = np.empty(0)
    for start, block in blocks(cube, bands):
        usable = np.flatnonzero(~is_blank(block))
        lots = np.concatenate([lots, rng.random(len(usable))])
        drawn = np.sort(lots.argsort()[:MOST_ROWS])
        spectra = np.concatenate([spectra, block[usable]])[drawn]
        pixels = np.concatenate([pixels, start * samples + usable])[drawn]
        lots = lots[drawn]
    if not len(pixels):
        raise Refusal(f"Every pixel of {cube.header_path.name} is missing or zero.")
    names = [f"line {pixel // samples + 1}, pixel {pixel % samples + 1}" for pixel in pixels]
    return pd.DataFrame(spectra, names, cube.wavelengths)


def _fitted(
    spectra: pd.DataFrame, axis: Table | Cube, source: str, request: Request, console: Console
) -> reporting.Unmixing:
    """Fit N x M spectra, which are on the wavelengths of ``axis``."""
    used = used_channels(axis, request.ranges)
    if request.absorbance:
        in_absorbance(spectra.loc[:, used], console)  # for its notes and refusals; the unmixer converts
    needed = used & spectra.notna().any().to_numpy()
    library = None
    if request.library is not None:
        pure = read_library(request.library, axis.wavelengths[needed], axis.unit, request.resample, console)
        library = pd.DataFrame(np.ones((len(pure), len(needed))) * pure.mean(axis=None), pure.index)
        library.loc[:, needed] = pure.to_numpy()  # the unmixer ignores the other channels

    progress("Unmixing.")
    try:
        unmixer = WSGPLVMUnmixer(
            request.n_components,
            signal_prior=SignalPrior(
                mean=library, std=request.library_error, nonnegative=request.nonnegative
            ),
            free_brightness=None if request.brightness is None else request.brightness == "free",
            wavelengths=axis.wavelengths,
            wavelength_range=request.ranges or None,
            absorbance=request.absorbance,
            snv=request.snv,
            random_state=request.seed,
        ).fit(spectra.set_axis(range(len(used)), axis=1))
    except ValueError as error:
        in_flags = str(error).replace("set nonnegative=False", "leave out --nonnegative")
        raise Refusal(in_flags.replace("The signal prior is", "The signals are to be")) from error

    error_size = request.library_error or DEFAULT_STD
    settings = {
        "Channels used": channel_range(axis.wavelengths[needed], axis.unit),
        "Wavelength ranges": ", ".join(map(typed_range, request.ranges)) or "all",
        "Converted to absorbance": "yes" if request.absorbance else "no",
        "SNV": "yes" if request.snv else "no",
        "Excluded": ", ".join(request.exclude) or "none",
        "Library": "none" if library is None else f"{', '.join(library.index)}; error {error_size:g}",
        "Non-negative signals": "required" if request.nonnegative else "not required",
        "Brightness": request.brightness or "chosen by the data",
        "Seed": str(request.seed),
    }
    return reporting.Unmixing(unmixer, spectra.to_numpy(), axis.unit, source, settings)


def _write_common(files: list[Path], study: reporting.Unmixing, report: bytes) -> None:
    signals_file, std_file, unmixer_file, report_file = files
    mean, variance = study.unmixer.pure_signals()
    spreadsheet.write(signals_file, study.signal_columns(mean))
    spreadsheet.write(std_file, study.signal_columns(np.sqrt(variance)))
    study.unmixer.save(unmixer_file)
    report_file.write_bytes(report)


def _say(report: reporting.Report, outputs: Outputs) -> None:
    say_findings(report)
    for table in report.tables.values():
        say_table(table)
        say()
    say_written(outputs)
