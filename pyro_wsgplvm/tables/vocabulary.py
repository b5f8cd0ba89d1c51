"""The words by which headers give away what they stand over."""

import re
import unicodedata

# These patterns are matched against `letters(header)`: no blanks, punctuation, accents or capitals.
_SAMPLE = r"(samples?|specimen|proben?|echantillon|muestra|campione|amostra|monster)"
_SAMPLE_HEADERS = (  # the surest first
    re.compile(rf"{_SAMPLE}(ids?|names?|code|bezeichnung)?"),
    re.compile(rf"ids?|identifier|names?|nom|nombre|{_SAMPLE}(no|nr|num|number|nummer)"),
    re.compile(r"(file|spectrum|scan|lab)(id|name|no)?|code|no|nr|number|nummer"),
)
_AXIS_WORD = re.compile(
    r"wave(length|number)|wellen(lange|laenge|zahl)|longueurdonde|longituddeonda|ramanshift|frequency"
)
# "Wavelength range" and its like name a setting of the instrument, not the column under them.
_SETTING_WORD = r"s?(start|end|first|last|range|min|max|step|interval|resolution|units?$|calib|coef|accura)"
_AXIS_HEADER = re.compile(
    rf"({_AXIS_WORD.pattern})(?!{_SETTING_WORD}).*"
    r"|(wl|wn|wvl|wave|lambda|λ|x|shift)?(nm|cm1|1cm|μm|um|ppm)"
    r"|wl|wn|wvl|wave|lambda|λ|nanometers|channel|pixel|band"
)
_SUMMARY_LABEL = re.compile(
    r"(grand)?totals?|sum|summe|gesamt|mean|average|avg|mittelwert|moyenne|median|count"
    r"|min(imum)?|max(imum)?|sd|std|stde?v|stddev|standarddeviation"
)
# What a finished spectrum measures, and the words for it in headers and in instruments' files.
_QUANTITIES = {
    "absorbance": re.compile(r"abs|absorbance|absorption|absorbanz|extinktion|od|log1[rt]|logreflect(ance)?"),
    "transmittance": re.compile(r"trans|transmittance|transmission|tr"),
    "reflectance": re.compile(r"refl|reflect|reflectance|reflection|reflexion|tgtref"),
    "Kubelka-Munk": re.compile(r"kubelkamunk|km"),
    "irradiance": re.compile(r"(absolute|relative)?irradiance"),
    "intensity": re.compile(r"(raman|relative)?intensity|intensitat|int|processed|spectrum|spectra"),
}
_QUANTITY_LETTERS = {"a": "absorbance", "t": "transmittance", "r": "reflectance"}
_BRACKETED_UNIT = re.compile(r"\[[^\]]*\]|\((?!1/[RT]\))[^)]*\)", re.IGNORECASE)

# The spelling of each unit in `Table.unit`, by the letters of its symbol or the start of its name.
UNITS = {
    "nm": "nm",
    "μm": "µm",
    "um": "µm",
    "cm1": "cm-1",
    "1cm": "cm-1",
    "ppm": "ppm",
    "ev": "eV",
    "hz": "Hz",
}
_UNIT_NAMES = {"nanomet": "nm", "micromet": "µm", "micron": "µm"}
UNIT_PATTERN = r"nm|[µμu]m|cm[ .^]*[-−⁻.]?[1¹]|1/cm|ppm|ev|hz"
_UNIT_IN_TEXT = re.compile(rf"(?<![a-z])({UNIT_PATTERN})(?![a-z])", re.IGNORECASE)


def folded(name: str) -> str:
    """Make names comparable whatever their letter case, padding and form of accents."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def letters(text: str) -> str:
    """Keep only the letters and digits, in lower case and without accents."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", text).casefold()))


def natural_key(name: str) -> tuple[list[str | int], str]:
    """Give a key that sorts oil_2 before oil_10, whatever the letter case."""
    pieces = re.split(r"([0-9]{1,100})", name.casefold())
    return [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)], name


def sample_header_rank(header: str) -> int | None:
    """Rank a header as that of the sample names, 0 being the surest. None if it is no such header."""
    word = letters(header)
    return next((rank for rank, words in enumerate(_SAMPLE_HEADERS) if words.fullmatch(word)), None)


def is_sample_header(header: str) -> bool:
    """Recognise a header of sample names, such as "Sample ID"."""
    return sample_header_rank(header) is not None


def is_axis_header(header: str) -> bool:
    """Recognise a header of wavelengths, such as "Wavelength (nm)" or "cm-1"."""
    return not header.endswith("=") and bool(_AXIS_HEADER.fullmatch(letters(header)))


def mentions_axis(text: str) -> bool:
    """Whether a word such as "wavelength" occurs anywhere in the text."""
    return bool(_AXIS_WORD.search(letters(text)))


def is_index_header(header: str) -> bool:
    """Recognise what R and pandas write above their row labels."""
    return letters(header) in ("", "unnamed0", "index", "x", "rownames") or header == "...1"


def is_summary_label(cell: str) -> bool:
    """Recognise the label of a closing row, such as "Mean" or "Total"."""
    return bool(_SUMMARY_LABEL.fullmatch(letters(cell)))


def quantity_in(header: str, *, abbreviated: bool = False) -> str | None:
    """Name the quantity that a header such as "Reflect. [%]" stands for, if any.

    With `abbreviated`, A, R and T count too. Among several columns these are more often samples.
    """
    word = letters(_BRACKETED_UNIT.sub("", header))
    if abbreviated or "%" in header:
        word = _QUANTITY_LETTERS.get(word, word)
    return next((quantity for quantity, words in _QUANTITIES.items() if words.fullmatch(word)), None)


def unit_in(text: str) -> str | None:
    """Find a unit of wavelength in the text, by its symbol or its name."""
    if match := _UNIT_IN_TEXT.search(text):
        return UNITS.get(letters(match[1]))
    words = letters(text)
    return next((unit for name, unit in _UNIT_NAMES.items() if name in words), None)
