"""The commands and their flags."""

from pathlib import Path
from typing import Any

import click

from pyro_wsgplvm import __version__
from pyro_wsgplvm.cli import options
from pyro_wsgplvm.cli.console import speaking
from pyro_wsgplvm.cli.options import FILE, READER_OPTIONS, TableCommand
from pyro_wsgplvm.cli.outputs import Outputs

PATH = click.Path(path_type=Path)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="wsgplvm")
def main() -> None:
    """Estimate compositions or classes from spectra, with intervals and outlier flags.

    \b
    wsgplvm inspect scans.csv
    wsgplvm fit scans.csv --components water,fat,protein --snv --out results
    wsgplvm predict results/model.wsgplvm new.csv --out new-weights.csv
    """


@main.command()
@click.option(
    "--out", type=PATH, metavar="DIR", default="wsgplvm-demo", show_default=True, help="For the results."
)
@options.force
def demo(out: Path, force: bool) -> None:
    """Fit the Tecator meat spectra, and compare with PLS."""
    with speaking() as console:
        outputs = Outputs(out, ("tecator.png", "report.html"), force)
        from pyro_wsgplvm.cli.demo import run

        run(outputs, console)


@main.command(cls=TableCommand)
@click.argument("table", type=FILE)
def inspect(table: Path, **reader: Any) -> None:
    """Say what was read from a table.

    TABLE is a CSV, TSV, text or .xlsx file, with a spectrum in each row or in each column.
    """
    with speaking() as console:
        from pyro_wsgplvm.cli.reading import describe, read

        describe(read(table, reader, console))


@main.command(cls=TableCommand)
@click.argument("table", type=FILE)
@click.option(
    "--components",
    metavar="A,B,C",
    multiple=True,
    callback=options.names,
    help="The columns of amounts to predict.",
)
@click.option("--classes", metavar="COLUMN", help="Or the column of classes to predict.")
@click.option("--out", type=PATH, metavar="DIR", required=True, help="For the results.")
@click.option("--snv", is_flag=True, help="Scale each spectrum by standard normal variate.")
@click.option(
    "--wavelength-range", metavar="LOW:HIGH", callback=options.span, help="Use only these channels."
)
@click.option(
    "--groups",
    metavar="COLUMN",
    help="Marks replicates, which stay in one fold. By default, rows of the same composition.",
)
@click.option(
    "--conditions",
    metavar="A,B",
    multiple=True,
    callback=options.names,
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
@options.jobs
@options.force
def fit(table: Path, out: Path, force: bool, **flags: Any) -> None:
    """Fit a model, cross-validate it beside PLS, and write a report.

    Rows whose reference values are blank get estimates. Writes DIR/model.wsgplvm, DIR/weights.csv and
    DIR/report.html.
    """
    if bool(flags["components"]) == (flags["classes"] is not None):
        raise click.UsageError("Give either --components or --classes. `wsgplvm inspect` lists the columns.")
    reader = {name: flags.pop(name) for name in READER_OPTIONS}
    with speaking() as console:
        names = ("model.wsgplvm", "weights.csv", "report.html")
        outputs = Outputs(out, names, force, inputs=(table, reader["reference"]))
        from pyro_wsgplvm.cli.calibration import Request, gather
        from pyro_wsgplvm.cli.reading import read

        request = Request(**flags)
        data = gather(read(table, reader, console), table.name, request, console)
        from pyro_wsgplvm.cli.fitting import run

        run(data, request, reader, outputs, console)


@main.command(cls=TableCommand)
@click.argument("model", type=click.Path(exists=True, path_type=Path))
@click.argument("table", type=FILE)
@click.option("--out", type=PATH, metavar="FILE.csv", required=True, help="For the predictions.")
@options.jobs
@options.force
def predict(model: Path, table: Path, out: Path, jobs: int, force: bool, **reader: Any) -> None:
    """Predict new spectra, with intervals and outlier flags.

    MODEL is the model.wsgplvm that `wsgplvm fit` wrote, or its folder. Channels are matched by wavelength.
    """
    if out.suffix.lower() in (".xlsx", ".xls"):
        raise click.BadParameter(
            "predictions are written as CSV, so end the name in .csv.", param_hint="--out"
        )
    model = model / "model.wsgplvm" if model.is_dir() else model
    with speaking() as console:
        outputs = Outputs(out.parent, (out.name,), force, inputs=(model, table, reader["reference"]))
        from pyro_wsgplvm.cli.reading import read

        spectra = read(table, reader, console)
        from pyro_wsgplvm.cli.predicting import run

        run(model, spectra, jobs, outputs, console)
