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
SPEC_LEVEL = 0.95


def _model_file(path: Path) -> Path:
    return path / MODEL_FILE if path.is_dir() else path


def _reader_of(flags: dict[str, Any]) -> dict[str, Any]:
    """Take the options of ``read_table`` out of a command's flags."""
    return {name: flags.pop(name) for name in READER_OPTIONS}


def _spreadsheet(out: Path) -> Path:
    if out.suffix.lower() == ".xls":
        raise click.BadParameter("end the name in .csv or .xlsx.", param_hint="--out")
    return out


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="wsgplvm")
def main() -> None:
    """Estimate compositions or classes from spectra, with intervals and outlier flags.

    \b
    wsgplvm select scans/ --count 20 --snv --out to-the-lab.csv
    wsgplvm inspect scans/ --reference lab.xlsx
    wsgplvm fit scans/ --reference lab.xlsx --components water,fat --snv --out results
    wsgplvm predict results new-scans/ --out predicted.csv
    wsgplvm unmix scene.hdr --n-components 3 --out unmixed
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
@options.wavelength_range
@options.absorbance
@options.snv
@options.replicates
@click.option(
    "--conditions",
    metavar="A,B",
    multiple=True,
    callback=options.name_lists,
    help="Columns of logged conditions, such as temperature.",
)
@click.option("--independent", is_flag=True, help="Do not take signals as smooth across the channels.")
@options.folds
@click.option(
    "--latent-dims",
    metavar="0,2,4",
    callback=options.sizes,
    help="The numbers of latents to average over, in place of the default models.",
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
    reader = _reader_of(flags)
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
@click.option(
    "--spec",
    "specs",
    metavar="NAME=LOW:HIGH",
    multiple=True,
    callback=options.specifications,
    help="Decide pass, fail or undecided against these limits, as in fat=10:20 or water=:65.",
)
@click.option(
    "--spec-level",
    type=click.FloatRange(0.5, 1, min_open=True, max_open=True),
    metavar="P",
    help=f"The probability that a pass or a fail needs.  [default: {SPEC_LEVEL}]",
)
@click.option(
    "--strict", is_flag=True, help="Exit with 3 if a sample fails, or else with 4 if one is an outlier."
)
@click.option("--time", metavar="COLUMN", help="Report control charts along this column of dates or numbers.")
@options.jobs
@options.force
def predict(model: Path, scans: tuple[Path, ...], out: Path, force: bool, **flags: Any) -> None:
    """Predict new spectra, with intervals and outlier flags.

    MODEL is the model.wsgplvm that `wsgplvm fit` wrote, or its folder. Give SCANS as they come from the
    instrument: the model prepares them as it did its own. An ENVI cube gives maps.

    With --reference, the predictions are scored. With that or --time, a report is written beside them.
    """
    model = _model_file(model)
    reader = _reader_of(flags)
    if flags["spec_level"] is not None and not flags["specs"]:
        raise click.UsageError("--spec-level needs a --spec.")
    with speaking() as console:
        from pyro_wsgplvm.cli.reading import given_cube, read

        for_tables = {name: flags[name] for name in ("groups", "strict", "time")}
        if cube := given_cube(scans, reader | for_tables | {"spec": bool(flags["specs"])}, console):
            from pyro_wsgplvm.cli import mapping

            outputs = mapping.outputs_for(out, force, [model, cube.header_path, cube.data_path])
            mapping.run(model, cube, reader["resample"], flags["jobs"], outputs, console)
            return
        paths = [_spreadsheet(out)]
        if reader["reference"] is not None or flags["time"] is not None:
            paths.append(out.parent / f"{out.stem}-report.html")
        outputs = Outputs(paths, force, inputs=[model, *scans, reader["reference"]])
        spectra = read(scans, reader, console)
        from pyro_wsgplvm.cli.predicting import Request, run

        flags["spec_level"] = flags["spec_level"] or SPEC_LEVEL
        status = run(model, spectra, Request(**flags), reader, outputs, console)
    click.get_current_context().exit(status)


@main.command(cls=ReadingCommand)
@click.argument("model", type=FILE_OR_FOLDER)
@options.scans
@click.option("--out", type=DESTINATION, metavar="DIR", required=True, help="For the adapted model.")
@options.exclude
@options.replicates
@click.option(
    "--folds", type=click.IntRange(2), metavar="N", default=5, show_default=True, help="Of the check."
)
@options.jobs
@options.force
def adapt(**flags: Any) -> None:
    """Move a model to another instrument, season or plant.

    SCANS are a handful of spectra from there, with reference values if you have them. Writes
    DIR/model.wsgplvm and DIR/report.html, and leaves MODEL as it was.
    """
    _revise("adapt", **flags)


@main.command(cls=ReadingCommand)
@click.argument("model", type=FILE_OR_FOLDER)
@options.scans
@click.option("--out", type=DESTINATION, metavar="DIR", required=True, help="For the updated model.")
@options.exclude
@options.replicates
@options.folds
@options.jobs
@options.force
def update(**flags: Any) -> None:
    """Add new samples with reference values to a model.

    The model is fitted again with its own settings, and compared with the old one on held-out new samples.
    Writes DIR/model.wsgplvm and DIR/report.html, and leaves MODEL as it was.
    """
    _revise("update", **flags)


def _revise(method: str, model: Path, scans: tuple[Path, ...], out: Path, force: bool, **flags: Any) -> None:
    model = _model_file(model)
    reader = _reader_of(flags)
    with speaking() as console:
        outputs = Outputs(
            [out / MODEL_FILE, out / "report.html"], force, [model, *scans, reader["reference"]]
        )
        from pyro_wsgplvm.cli.reading import read

        spectra = read(scans, reader, console)
        from pyro_wsgplvm.cli.revising import ADAPT, UPDATE, Request, run

        revision = ADAPT if method == "adapt" else UPDATE
        run(revision, model, spectra, Request(**flags), reader["resample"], outputs, console)


@main.command(cls=ReadingCommand)
@options.scans
@click.option(
    "--count", type=click.IntRange(1), metavar="N", required=True, help="How many samples to choose."
)
@click.option("--out", type=DESTINATION, metavar="FILE", required=True, help="For the list: .csv or .xlsx.")
@click.option("--model", type=FILE_OR_FOLDER, help="Complement this model's samples, and prepare as it does.")
@click.option(
    "--transfer", is_flag=True, help="Choose transfer standards: the model's own samples may serve."
)
@click.option(
    "--components",
    metavar="A,B,C",
    multiple=True,
    callback=options.name_lists,
    help="Complement the rows that have an entry in any of these columns.",
)
@click.option("--groups", metavar="COLUMN", help="Marks scans of one sample, which are chosen together.")
@options.exclude
@options.wavelength_range
@options.absorbance
@options.snv
@options.force
def select(scans: tuple[Path, ...], out: Path, force: bool, **flags: Any) -> None:
    """Choose the samples to send to the laboratory, the most useful first.

    SCANS are the spectra of all the samples that could be sent. Give the preparation that the fit will get,
    or a --model that has it.
    """
    reader = _reader_of(flags)
    if flags["transfer"] and flags["components"]:
        raise click.UsageError(
            "Transfer standards may have reference values, so --transfer takes no --components."
        )
    if flags["model"] is not None:
        if flags["ranges"] or flags["absorbance"] or flags["snv"]:
            raise click.UsageError(
                "--model has its own --wavelength-range, --absorbance and --snv. Leave them out."
            )
        flags["model"] = _model_file(flags["model"])
    with speaking() as console:
        outputs = Outputs([_spreadsheet(out)], force, [flags["model"], *scans, reader["reference"]])
        from pyro_wsgplvm.cli.reading import read

        spectra = read(scans, reader, console)
        from pyro_wsgplvm.cli.selecting import Request, run

        run(spectra, Request(**flags), reader["resample"], outputs, console)


@main.command(cls=ReadingCommand)
@options.scans
@click.option(
    "--n-components", type=click.IntRange(1), metavar="N", help="By default, as many as the spectra suggest."
)
@click.option("--out", type=DESTINATION, metavar="DIR", required=True, help="For the results.")
@click.option("--library", type=FILE_OR_FOLDER, help="Pure spectra of some or all of the components.")
@click.option(
    "--library-error",
    type=click.FloatRange(0, 1, min_open=True),
    metavar="FRACTION",
    help="How far they may be off, as a fraction of each one's peak.  [default: 0.05]",
)
@click.option("--nonnegative", is_flag=True, help="Keep the pure signals from falling below zero.")
@click.option(
    "--brightness",
    type=click.Choice(["free", "fixed"]),
    help="Whether each spectrum has a factor of its own. By default the data choose.",
)
@options.exclude
@options.wavelength_range
@options.absorbance
@options.snv
@click.option(
    "--seed",
    type=click.IntRange(0, 2**32 - 1),
    metavar="N",
    default=0,
    show_default=True,
    help="Seeds the choice of spectra.",
)
@options.force
def unmix(scans: tuple[Path, ...], out: Path, force: bool, **flags: Any) -> None:
    """Find pure signals and fractions without reference values.

    SCANS is a table, an instrument's file, a folder, several of these, or an ENVI cube. Writes
    DIR/report.html, DIR/signals.csv, DIR/signals-std.csv and DIR/unmixer.wsgplvm, and the fractions as
    DIR/weights.csv, or for a cube as DIR/maps.hdr, maps.img and maps.png.
    """
    reader = _reader_of(flags)
    if reader["reference"] is not None:
        raise click.UsageError("unmix has no use for --reference. With reference values, use `wsgplvm fit`.")
    if flags["library_error"] is not None and flags["library"] is None:
        raise click.UsageError("--library-error needs a --library.")
    with speaking() as console:
        from pyro_wsgplvm.cli.reading import given_cube, read

        cube = given_cube(scans, reader | {"exclude": ",".join(flags["exclude"]) or None}, console)
        names = ["maps.hdr", "maps.img", "maps.png"] if cube else ["weights.csv"]
        names += ["signals.csv", "signals-std.csv", "unmixer.wsgplvm", "report.html"]
        inputs = [*([cube.header_path, cube.data_path] if cube else scans), flags["library"]]
        outputs = Outputs([out / name for name in names], force, inputs, inseparable=bool(cube))
        from pyro_wsgplvm.cli import unmixing

        request = unmixing.Request(**flags, resample=reader["resample"])
        if cube:
            unmixing.run_cube(cube, request, outputs, console)
        else:
            unmixing.run_table(read(scans, reader, console), request, outputs, console)
