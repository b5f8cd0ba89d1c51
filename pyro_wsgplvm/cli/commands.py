"""The commands and their flags. Each imports its libraries when it runs, so that help is quick."""

from pathlib import Path
from typing import Any

import click

from pyro_wsgplvm import __version__
from pyro_wsgplvm.cli import options
from pyro_wsgplvm.cli.console import speaking
from pyro_wsgplvm.cli.options import DESTINATION, FILE_OR_FOLDER, READER_OPTIONS, Command, ReadingCommand
from pyro_wsgplvm.cli.outputs import Outputs

MODEL_FILE = "model.wsgplvm"


def _model_file(path: Path) -> Path:
    return path / MODEL_FILE if path.is_dir() else path


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="wsgplvm")
def main() -> None:
    """Estimate compositions or classes from spectra, with intervals and outlier flags.

    \b
    wsgplvm inspect scans/ --reference lab.xlsx
    wsgplvm fit scans/ --reference lab.xlsx --components water,fat --snv --out results
    wsgplvm predict results new-scans/ --out predicted.csv
    """


@main.command(cls=Command)
@click.option(
    "--out",
    type=DESTINATION,
    metavar="DIR",
    default="wsgplvm-demo",
    show_default=True,
    help="For the results.",
)
@options.force
def demo(out: Path, force: bool) -> None:
    """Fit the Tecator meat spectra, and compare with PLS."""
    with speaking() as console:
        outputs = Outputs([out / "tecator.png", out / "report.html"], force)
        from pyro_wsgplvm.cli.demo import run

        run(outputs, console)


@main.command(cls=ReadingCommand)
@options.scans
def inspect(scans: tuple[Path, ...], **reader: Any) -> None:
    """Say what was read from files of spectra, or what a model holds.

    SCANS is a table (CSV, text or .xlsx), an instrument's file, a folder, or several of these. It may also
    be an ENVI cube, or a model that `wsgplvm fit` wrote.
    """
    with speaking() as console:
        from pyro_wsgplvm.cli import inspecting
        from pyro_wsgplvm.cli.reading import given_cube, read

        model = _model_file(scans[0])
        if len(scans) == 1 and model.suffix == ".wsgplvm" and model.is_file():
            inspecting.describe_model(model)
        elif cube := given_cube(scans, reader, console):
            inspecting.describe_cube(cube)
        else:
            inspecting.describe_table(read(scans, reader, console).table)


@main.command(cls=ReadingCommand)
@options.scans
@click.option(
    "--components",
    metavar="A,B,C",
    multiple=True,
    callback=options.name_lists,
    help="The columns of amounts to predict.",
)
@click.option("--classes", metavar="COLUMN", help="Or the column of classes to predict.")
@click.option("--out", type=DESTINATION, metavar="DIR", required=True, help="For the results.")
@options.exclude
@click.option(
    "--wavelength-range",
    "ranges",
    metavar="LOW:HIGH",
    multiple=True,
    callback=options.ranges,
    help="Use only these channels. Several ranges go as 900:1300,1500:1700.",
)
@click.option("--absorbance", is_flag=True, help="Convert reflectance or transmittance R to log10(1/R).")
@click.option("--snv", is_flag=True, help="Scale each spectrum by standard normal variate.")
@click.option(
    "--groups",
    metavar="COLUMN",
    help="Marks replicates, which stay in one fold. By default, rows of the same composition.",
)
@click.option(
    "--conditions",
    metavar="A,B",
    multiple=True,
    callback=options.name_lists,
    help="Columns of logged conditions, such as temperature.",
)
@click.option("--independent", is_flag=True, help="Do not take signals as smooth across the channels.")
@click.option(
    "--folds",
    type=click.IntRange(2),
    metavar="N",
    default=5,
    show_default=True,
    help="Of the cross-validation. Each costs one more fit.",
)
@click.option(
    "--latent-dims",
    metavar="0,2,4",
    callback=options.sizes,
    help="The numbers of latents to average over. By default 0 to 8.",
)
@click.option("--max-steps", type=click.IntRange(1), metavar="N", help="Optimiser steps for each model.")
@click.option(
    "--seed",
    type=click.IntRange(0, 2**32 - 1),
    metavar="N",
    default=0,
    show_default=True,
    help="Seeds the folds.",
)
@click.option("--excel", is_flag=True, help="Write weights.xlsx too.")
@options.jobs
@options.force
def fit(scans: tuple[Path, ...], out: Path, force: bool, **flags: Any) -> None:
    """Fit a model, cross-validate it beside PLS, and write a report.

    SCANS is a table, an instrument's file, a folder, or several of these. Rows whose reference values are
    blank get estimates. Writes DIR/model.wsgplvm, DIR/weights.csv and DIR/report.html.
    """
    if bool(flags["components"]) == (flags["classes"] is not None):
        raise click.UsageError("Give either --components or --classes. `wsgplvm inspect` lists the columns.")
    reader = {name: flags.pop(name) for name in READER_OPTIONS}
    names = [MODEL_FILE, "weights.csv", "report.html"]
    if flags["excel"]:
        names.append("weights.xlsx")
    with speaking() as console:
        outputs = Outputs([out / name for name in names], force, inputs=[*scans, reader["reference"]])
        from pyro_wsgplvm.cli.reading import read

        spectra = read(scans, reader, console)
        from pyro_wsgplvm.cli.calibration import Request, gather

        request = Request(**flags)
        data = gather(spectra, request, console)
        from pyro_wsgplvm.cli.fitting import run

        run(data, request, reader, outputs, console)


@main.command(cls=ReadingCommand)
@click.argument("model", type=FILE_OR_FOLDER)
@options.scans
@click.option(
    "--out",
    type=DESTINATION,
    metavar="FILE",
    required=True,
    help="For the predictions: a .csv or .xlsx file, or the .hdr of a cube's maps.",
)
@click.option("--groups", metavar="COLUMN", help="Pool the scans that have the same entry in this column.")
@options.jobs
@options.force
def predict(
    model: Path,
    scans: tuple[Path, ...],
    out: Path,
    groups: str | None,
    jobs: int,
    force: bool,
    **reader: Any,
) -> None:
    """Predict new spectra, with intervals and outlier flags.

    MODEL is the model.wsgplvm that `wsgplvm fit` wrote, or its folder. Give SCANS as they come from the
    instrument: the model prepares them as it did its own. An ENVI cube gives maps.

    With --reference, the predictions are scored, and a report is written beside them.
    """
    model = _model_file(model)
    with speaking() as console:
        from pyro_wsgplvm.cli.reading import given_cube, read

        if cube := given_cube(scans, reader | {"groups": groups}, console):
            from pyro_wsgplvm.cli import mapping

            outputs = mapping.outputs_for(out, force, [model, cube.header_path, cube.data_path])
            mapping.run(model, cube, reader["resample"], jobs, outputs, console)
            return
        if out.suffix.lower() == ".xls":
            raise click.BadParameter("end the name in .csv or .xlsx.", param_hint="--out")
        paths = [out]
        if reader["reference"] is not None:
            paths.append(out.parent / f"{out.stem}-report.html")
        outputs = Outputs(paths, force, inputs=[model, *scans, reader["reference"]])
        spectra = read(scans, reader, console)
        from pyro_wsgplvm.cli.predicting import run

        run(model, spectra, groups, reader["resample"], jobs, outputs, console)


@main.command(cls=ReadingCommand)
@click.argument("model", type=FILE_OR_FOLDER)
@options.scans
@click.option("--out", type=DESTINATION, metavar="DIR", required=True, help="For the adapted model.")
@options.exclude
@options.jobs
@options.force
def adapt(
    model: Path,
    scans: tuple[Path, ...],
    out: Path,
    exclude: tuple[str, ...],
    jobs: int,
    force: bool,
    **reader: Any,
) -> None:
    """Move a model to another instrument, season or plant.

    SCANS are a handful of spectra from there, with reference values if you have them. Writes
    DIR/model.wsgplvm and DIR/report.html, and leaves MODEL as it was.
    """
    model = _model_file(model)
    with speaking() as console:
        outputs = Outputs(
            [out / MODEL_FILE, out / "report.html"], force, [model, *scans, reader["reference"]]
        )
        from pyro_wsgplvm.cli.reading import read

        spectra = read(scans, reader, console)
        from pyro_wsgplvm.cli.adapting import run

        run(model, spectra, exclude, reader["resample"], jobs, outputs, console)
