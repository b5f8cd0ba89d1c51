"""Invented files in the forms in which instruments export text, and the right reading of each."""

from typing import NamedTuple

import numpy as np

AXIS = np.array([400.5, 402.25, 404, 405.75, 407.5, 409.25, 411, 412.75])
FIRST = np.array([41.5, 47.25, 44, 52.5, 58.75, 50, 43.25, 49.5])
SECOND = FIRST[::-1] + 3
WHITE = np.linspace(900, 970, 8)
DARK = WHITE / 100
STOPPED = np.where(np.arange(8) < 5, SECOND, np.nan)


class Export(NamedTuple):
    text: str
    spectra: list
    names: list
    unit: str | None = None


def lines(*columns, delimiter="\t"):
    """Cells are numbers or text, and a NaN is left empty."""
    rows = zip(*(np.broadcast_to(column, len(AXIS)) for column in columns), strict=True)
    return "".join(delimiter.join(str(cell).replace("nan", "") for cell in row) + "\n" for row in rows)


def row(*cells, delimiter="\t"):
    return delimiter.join(map(str, np.hstack(cells))) + "\n"


def pairs(first_axis, first, second_axis, second):
    head = "A,,B,,\nWavelength (nm),Abs,Wavelength (nm),Abs,\n"
    footer = "\nA,\nRun on: 3/2/2021\nBaseline,On\n\n420\nBaseline,On\n"
    return head + lines(first_axis, first, second_axis, second, "", delimiter=",") + footer


def blocks(*prefixes, label="{}{}"):
    header = [label.format(prefix, wavelength) for prefix in prefixes for wavelength in AXIS]
    values = {prefix: DARK if "raw" in prefix else FIRST for prefix in prefixes}
    records = [row([number, f"tub-{number}"], *values.values(), delimiter=",") for number in (1, 2, 3)]
    types = row(["int", "str"], ["float"] * len(header), delimiter=",")
    return (
        "wavelengths_start,400\n" + row(["id", "sample_id"], header, delimiter=",") + types + "".join(records)
    )


HASH_SETTINGS = "#Time (s)=\t5\n#X (µm)=\t0\n#Title=\tchip\n"
SERIES = row([""], AXIS) + row(["0"], FIRST) + row(["29.94"], SECOND) + row(["59.88"], FIRST)
FIELD_SETTINGS = "Version: 2.2\nIntegration: 50,50,30\nWavelength Range: 350,2500\nData:\n"
# Each is saved as scan.txt.
EXPORTS = {
    "settings with a stage's unit": Export(HASH_SETTINGS + lines(AXIS, FIRST), [FIRST], ["scan"]),
    "settings with the axis's unit": Export(
        HASH_SETTINGS + "#AxisUnit[1]=1/cm\n" + lines(AXIS, FIRST), [FIRST], ["scan"], "cm-1"
    ),
    "series": Export(HASH_SETTINGS + SERIES, [FIRST, SECOND, FIRST], ["0", "29.94", "59.88"]),
    "series without settings": Export(SERIES, [FIRST, SECOND, FIRST], ["0", "29.94", "59.88"]),
    "map": Export(
        HASH_SETTINGS + row(["", ""], AXIS) + row([-1.5, 2], FIRST) + row([-1.5, 4], SECOND),
        [FIRST, SECOND],
        ["1", "2"],
    ),
    "keys, a mark and a footer": Export(
        "TITLE\t\nXUNITS\tNANOMETERS\nMINY\t0.104\nXYDATA\n"
        + lines(AXIS, FIRST)
        + "\n[Comments]\nPoints\t8\n",
        [FIRST],
        ["scan"],
        "nm",
    ),
    "a unit above the values": Export(
        "Operator\tJo\nUnit\tnm\n" + "Scans\t8\nGain\t2\n" + lines(AXIS, FIRST), [FIRST], ["scan"]
    ),
    "lone numbers above a mark": Export(
        "UV  ASCII\t4.00\n-1\n399.0\n8\n#DATA\n" + lines(AXIS, FIRST), [FIRST], ["scan"]
    ),
    "a quantity for a header": Export(
        "New data;run 5\ncm-1;%T\n" + lines(AXIS, FIRST, delimiter=";"), [FIRST], ["scan"], "cm-1"
    ),
    "stages with units": Export(
        "Name: AB1"
        + "\0" * 300
        + "\nWave ;Sample;Dark;Reference;Reflectance\n[nm];[counts];[counts];[counts];[%]\n"
        + lines(AXIS, SECOND, DARK, WHITE, FIRST, delimiter=";"),
        [FIRST],
        ["scan"],
        "nm",
    ),
    "stages by letter": Export(
        "User: jo\n>>>>>Begin Processed Spectral Data<<<<<\nW\tD\tR\tS\tP\n"
        + lines(AXIS, DARK, WHITE, SECOND, FIRST)
        + ">>>>>End Processed Spectral Data<<<<<\n",
        [FIRST],
        ["scan"],
    ),
    "stages in brackets": Export(
        FIELD_SETTINGS + "Wvl\tRad. (Ref.)\tRad. (Target)\tTgt./Ref. %\n" + lines(AXIS, WHITE, SECOND, FIRST),
        [FIRST],
        ["scan"],
    ),
    "stages with a result in other words": Export(
        FIELD_SETTINGS + "Wvl\tRad. (Ref.)\tRad. (Target)\tRatio\n" + lines(AXIS, WHITE, SECOND, FIRST),
        [FIRST],
        ["Ratio"],
    ),
    "stages with no result": Export(
        FIELD_SETTINGS + "Wvl\tNorm. DN (Ref.)\tNorm. DN (Target)\n" + lines(AXIS, WHITE, FIRST),
        [FIRST],
        ["scan"],
    ),
    "stages without headers": Export(
        "mode= Timed, Timed\ngain= 10.0, 20.0, 30.0, 40.0\ndata=\n"
        + lines(AXIS, WHITE, SECOND, FIRST, delimiter="  "),
        [FIRST],
        ["scan"],
    ),
    "a ratio without headers": Export(
        "Field file\n" + lines(AXIS, WHITE, WHITE * FIRST / 100, FIRST), [FIRST], ["scan"]
    ),
    "samples called as stages are": Export(
        "nm\tDark\tWhite\n" + lines(AXIS, FIRST, SECOND), [FIRST, SECOND], ["Dark", "White"], "nm"
    ),
    "prose and errors": Export(
        "Shelf list\nthird column: standard deviation\ncopy of box\n"
        + lines(AXIS, FIRST, DARK, delimiter="   "),
        [FIRST],
        ["scan"],
    ),
    "a deleted number": Export(
        "Shelf list two a\n" + lines(AXIS, np.nan_to_num(STOPPED, nan=-1.23e34), 0, delimiter=" "),
        [STOPPED],
        ["scan"],
    ),
    "blanks in names": Export(
        "Wavelength (nm)   leaf 1   leaf 2\n" + lines(AXIS, FIRST, SECOND, delimiter=" "),
        [FIRST, SECOND],
        ["leaf 1", "leaf 2"],
        "nm",
    ),
    "axes side by side": Export(
        "Pixel\tWavelength\tRaman shift (cm-1)\tIntensity\n" + lines(np.arange(8), WHITE, AXIS, FIRST),
        [FIRST],
        ["scan"],
        "cm-1",
    ),
    "pairs": Export(pairs(AXIS, FIRST, AXIS, SECOND), [FIRST, SECOND], ["A", "B"], "nm"),
    "pairs, the second stopped": Export(
        pairs(AXIS, FIRST, AXIS + 0 * STOPPED, STOPPED), [FIRST, STOPPED], ["A", "B"], "nm"
    ),
    "pairs, the first stopped": Export(
        pairs(AXIS + 0 * STOPPED, STOPPED, AXIS, FIRST), [STOPPED, FIRST], ["A", "B"], "nm"
    ),
    "pairs with jitter": Export(pairs(AXIS, FIRST, AXIS + 0.03, SECOND), [FIRST, SECOND], ["A", "B"], "nm"),
    "blocks": Export(blocks("white_raw_", "spectrum_"), [FIRST] * 3, ["tub-1", "tub-2", "tub-3"]),
    "blocks, one not raw": Export(blocks("band", "sample_raw_"), [FIRST] * 3, ["tub-1", "tub-2", "tub-3"]),
    "two axis rows": Export(
        row(["Name"], AXIS) + row(["Name"], (1e7 / AXIS).round(-2)) + row(["a"], FIRST), [FIRST], ["a"]
    ),
    "long, no header": Export(lines(0, AXIS, FIRST) + lines(15, AXIS, SECOND), [FIRST, SECOND], ["1", "2"]),
    "long map": Export(
        "#X\t\t#Y\t\t#Wave\t\t#Intensity\n" + lines(1, 5, AXIS, FIRST) + lines(1, 6, AXIS, SECOND),
        [FIRST, SECOND],
        ["1", "2"],
    ),
    "long, with a replicate": Export(
        "sample\tnm\tvalue\n" + lines("a", AXIS, FIRST) + lines("b", AXIS, SECOND) + lines("a", AXIS, SECOND),
        [FIRST, SECOND, SECOND],
        ["a", "b", "a"],
        "nm",
    ),
}
