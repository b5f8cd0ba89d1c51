"""Estimates across an image: the bands of an ENVI file, and a picture of them."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from pyro_wsgplvm import __version__, plots
from pyro_wsgplvm.report import estimates as parts
from pyro_wsgplvm.report.spreadsheet import estimate_columns, with_distinct_headers

STORED_TYPE = np.dtype("<f4")  # ENVI's data type 4, in byte order 0
PICTURE_PIXELS = 500  # along the longer side of each map: about what its panel can show
# Header fields that place an image on the ground, with what stands between the items of each one's list.
PLACING_FIELDS = {
    "map info": ", ",
    "coordinate system string": ",",
    "projection info": ", ",
    "geo points": ", ",
    "pixel size": ", ",
    "x start": ", ",
    "y start": ", ",
}
FLAG_BANDS = {
    parts.NO_SPECTRUM: "no_spectrum",
    parts.HIGH_Q: "high_q",
    parts.HIGH_T2: "high_t2",
    parts.OUT_OF_RANGE: "out_of_range",
    parts.UNCERTAIN: "uncertain",
}


def bands(estimates: pd.DataFrame) -> dict[str, pd.Series]:
    """Return each band's name and its value in n pixels: the columns of a table of predictions, as numbers.

    Classes are numbered from 1 in the order of their probabilities' bands. Flags are 1 or 0.
    """
    columns = estimate_columns(estimates, "class")
    if not parts.has_weights(estimates):
        numbers = {name: number for number, name in enumerate(estimates["mean"].columns, start=1)}
        columns[0] = ("class", columns[0][1].map(numbers))
    columns.append(("outlier", estimates["diagnosis"]["outlier"]))
    columns += [(FLAG_BANDS[reason], found) for reason, found in parts.reasons(estimates).items()]
    return with_distinct_headers(columns)


def envi_header(
    size: tuple[int, int],
    band_names: list[str],
    cube_header: dict[str, Any],
    contents: str = "with 95% intervals and outlier flags",
) -> bytes:
    """Return the header for maps of this many lines and samples, placed where the cube was."""
    # The format cannot quote a name, so its commas and braces must go.
    safe_names = [" ".join(re.sub(r"[,{}]", " ", name).split()) for name in band_names]
    fields = {
        "description": f"{{Estimates by pyro-wsgplvm {__version__}, {contents}}}",
        "samples": size[1],
        "lines": size[0],
        "bands": len(band_names),
        "header offset": 0,
        "file type": "ENVI Standard",
        "data type": 4,
        "interleave": "bip",
        "byte order": 0,
        "band names": "{" + ", ".join(safe_names) + "}",
    }
    for name, separator in PLACING_FIELDS.items():
        if name in cube_header:
            value = cube_header[name]
            fields[name] = value if isinstance(value, str) else "{" + separator.join(value) + "}"
    lines = ["ENVI", *(f"{name} = {value}" for name, value in fields.items()), ""]
    return "\n".join(lines).encode("utf-8", "replace")


def picture_step(size: tuple[int, int]) -> int:
    """Return k, such that every k-th line and sample of an image of this size fills the picture."""
    return -(-max(size) // PICTURE_PIXELS)


def save_picture(path: Path, estimates: pd.DataFrame, size: tuple[int, int]) -> None:
    """Draw each estimate, its interval and the outliers, from the pixels of an image in reading order."""
    mean = estimates["mean"]
    diagnosis = estimates["diagnosis"]
    if parts.has_weights(estimates):
        low, high = parts.interval(estimates)
        rows = [mean.rename(columns=str), ((high - low) / 2).add_prefix("± (95%) ")]
    else:
        rows = [mean.add_prefix("probability of ")]
    columns = mean.shape[1] + 1
    panel_height = 0.5 + 2.4 * np.clip(size[0] / size[1], 0.3, 2)
    figure = Figure((3.3 * columns, panel_height * len(rows)), layout="constrained")
    grid = figure.add_gridspec(len(rows), columns)
    for row, maps in enumerate(rows):
        axes = [figure.add_subplot(grid[row, column]) for column in range(columns - 1)]
        plots.abundance(maps.to_numpy().reshape(*size, -1), names=list(maps.columns), ax=axes)
        # A few wild outliers would take the whole scale of colours, so the other pixels set it.
        trusted = maps[diagnosis["outlier"] == 0]
        for ax, (_, values) in zip(axes, trusted.items(), strict=True):
            if values.nunique() > 1:
                ax.images[0].set_clim(values.min(), values.max())

    flags = diagnosis["outlier"].where(diagnosis["q"].notna()).to_numpy().reshape(size)
    ax = figure.add_subplot(grid[0, -1])
    ax.imshow(flags, cmap=ListedColormap(["#dddddd", "#D55E00"]), vmin=0, vmax=1, interpolation="nearest")
    ax.set(title="Outliers, in red", xticks=[], yticks=[])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(path, format="png", dpi=150)
