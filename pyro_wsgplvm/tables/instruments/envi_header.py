"""The fields of an ENVI header that say what the stored numbers and their bands mean."""

import math
import re
from typing import Any

import numpy as np

from ..messages import TableError, counted, quoted
from ..vocabulary import unit_in

Header = dict[str, Any]

# ENVI also writes headers for images whose numbers do not lie raw in the file beside them.
OTHER_FILE_TYPE = re.compile(r"tiff|meta|virtual|mosaic|hdf|netcdf|jpe?g|png|bmp|nitf|fft", re.IGNORECASE)
COMPLEX_TYPES = ("6", "9")
# The gains and offsets that turn stored numbers into reflectance, and into radiance or any other unit.
CALIBRATIONS = (
    ("data reflectance gain values", "data reflectance offset values"),
    ("data gain values", "data offset values"),
)
# GDAL names a band "500.0 Nanometers", or "Band 1 (500.0 Nanometers)".
BAND_NAME = re.compile(
    r"(?:.*\()?(?P<number>\d+(?:\.\d*)?(?:e[+-]?\d+)?) ?(?P<unit>[^()]*)\)?", re.IGNORECASE
)
LONGEST_BAND_NAME = 200


def check_storage(source: str, header: Header) -> None:
    """Refuse, by the field's name, numbers that are not stored as a plain block of real values."""
    is_readable = {
        "file type": lambda text: not OTHER_FILE_TYPE.search(text),
        "file compression": lambda text: text == "0",
        "data type": lambda text: text not in COMPLEX_TYPES,
        "byte order": lambda text: text in ("0", "1"),
        "interleave": lambda text: text.lower() in ("bip", "bil", "bsq"),
        "major frame offsets": lambda text: not text.strip("0, "),
        "minor frame offsets": lambda text: not text.strip("0, "),
        "read procedures": lambda text: not text.strip(", "),
    }
    for name, accepts in is_readable.items():
        text = ", ".join(np.atleast_1d(header.get(name, "")))
        if text and not accepts(text):
            raise TableError(
                f"{source} has {name} = {quoted(text)}, which cannot be read. "
                "Save the image as a plain ENVI Standard file of real numbers."
            )


def band_axis(source: str, header: Header, bands: int, notes: list[str]) -> tuple[np.ndarray, str | None]:
    """Give the wavelengths, shape (bands,), and their unit."""
    unit = _unit(str(header.get("wavelength units", "")))
    wavelengths = band_list(source, header, "wavelength", bands)
    if wavelengths is None and (named := _axis_in_names(header.get("band names", []), bands, unit)):
        notes.append(f"The wavelengths of {source} were taken from its band names.")
        return named
    if wavelengths is None:
        notes.append(f"{source} lists no wavelengths, so its bands are numbered from 1.")
        return np.arange(1.0, bands + 1), None
    if len(np.unique(wavelengths)) < len(wavelengths):
        raise TableError(f"{source} lists a wavelength twice. Correct its 'wavelength' list.")
    return wavelengths, unit


def _unit(name: str) -> str | None:
    return "cm-1" if name.strip().lower() == "wavenumber" else unit_in(name)


def _axis_in_names(names: list[str], bands: int, stated_unit: str | None) -> tuple[np.ndarray, str] | None:
    """Read band names that are each another number with one unit, their own or else the header's."""
    matches = [match for name in names if (match := BAND_NAME.fullmatch(name[:LONGEST_BAND_NAME]))]
    wavelengths = [float(match["number"]) for match in matches]
    units = {_unit(match["unit"]) if match["unit"] else stated_unit for match in matches}
    if not len(names) == len(set(wavelengths)) == bands or len(units) > 1:
        return None
    unit = units.pop()
    return (np.array(wavelengths), unit) if unit and np.isfinite(wavelengths).all() else None


def calibration(source: str, header: Header, bands: int, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Give the gain and the offset of each band. Both pairs start from the stored numbers, so one is used."""
    stated = {}
    for gain_name, offset_name in CALIBRATIONS:
        gains = band_list(source, header, gain_name, bands)
        offsets = band_list(source, header, offset_name, bands)
        gains = np.ones(bands) if gains is None else gains
        offsets = np.zeros(bands) if offsets is None else offsets
        # Lists of zeros hold the place of a calibration that was never made.
        if gains.any() and ((gains != 1).any() or offsets.any()):
            stated[f"{gain_name!r} and {offset_name!r}"] = gains, offsets
    if not stated:
        return np.ones(bands), np.zeros(bands)
    used, *unused = stated
    instead = f", and not its {unused[0]}" if unused else ""
    notes.append(f"Applied the {used} of {source}{instead}.")
    return stated[used]


def scale_factor(source: str, header: Header, notes: list[str]) -> float:
    """Give the number that divides the values to make them reflectances from 0 to 1."""
    factor = stated_number(source, header, "reflectance scale factor") or 1.0
    if not 0 < factor < math.inf:
        raise TableError(f"{source} has reflectance scale factor = {factor:g}. Correct the header.")
    if factor != 1:
        notes.append(f"The values of {source} were divided by {factor:g}, its reflectance scale factor.")
    return factor


def stated_number(source: str, header: Header, name: str) -> float | None:
    """Give a field that is one number, or None if the header lacks it."""
    entries = [entry for entry in np.atleast_1d(header.get(name, "")) if entry]
    if len(set(entries)) > 1:
        raise TableError(f"{source} has several numbers for {name!r}, not one. Correct the header.")
    return _number(source, name, entries[0].replace(",", ".")) if entries else None


def band_list(source: str, header: Header, name: str, bands: int) -> np.ndarray | None:
    """Give a field that has a number for each band, or None if the header lacks it."""
    values = np.array(
        [_number(source, name, entry) for entry in np.atleast_1d(header.get(name, [])) if entry]
    )
    if not len(values):
        return None
    if len(values) != bands or not np.isfinite(values).all():
        raise TableError(
            f"{source} has {counted(bands, 'band')}, but its {name!r} list has "
            f"{counted(int(np.isfinite(values).sum()), 'number')}. Correct the header."
        )
    return values


def _number(source: str, name: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise TableError(
            f"{source} has {quoted(text)} for {name!r}, not a number. Correct the header."
        ) from None
