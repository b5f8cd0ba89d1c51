"""The words by which headers give away what they stand over."""

import re
import unicodedata

_SAMPLE = r"(samples?|specimen|proben?|echantillon|muestra|campione|amostra|monster)"
_SAMPLE_HEADERS = (  # the surest first
    re.compile(rf"{_SAMPLE}(ids?|names?|code|bezeichnung)?"),
    re.compile(rf"ids?|identifier|names?|nom|nombre|{_SAMPLE}(no|nr|num|number|nummer)"),
    re.compile(r"(file|spectrum|scan|lab)(id|name|no)?|code|no|nr|number|nummer"),
)
_AXIS_HEADER = re.compile(
    r"(wave(length|number)|wellen(lange|laenge|zahl)|longueurdonde|longituddeonda|ramanshift|frequency).*"
    r"|(wl|wn|wvl|wave|lambda|λ|x)?(nm|cm1|1cm|μm|um|ppm)|wl|wn|wvl|wave|lambda|λ|nanometers|channel|pixel|band"
)
_SUMMARY_LABEL = re.compile(
    r"(grand)?totals?|sum|summe|gesamt|mean|average|avg|mittelwert|moyenne|median|count"
    r"|min(imum)?|max(imum)?|sd|std|stde?v|stddev|standarddeviation"
)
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
UNIT_WORDS = {"nanomet": "nm", "micromet": "µm", "micron": "µm"}
UNIT_PATTERN = r"nm|[µμu]m|cm[ .^]*[-−⁻.]?[1¹]|1/cm|ppm|ev|hz"
_UNIT_IN_TEXT = re.compile(rf"(?<![a-z])({UNIT_PATTERN})(?![a-z])", re.IGNORECASE)


def folded(name: str) -> str:
    """Make names comparable whatever their letter case, padding and form of accents."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def letters(text: str) -> str:
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", text).casefold()))


def sample_header_rank(header: str) -> int | None:
    """Rank a header as that of the sample names, 0 being the surest."""
    word = letters(header)
    return next((rank for rank, words in enumerate(_SAMPLE_HEADERS) if words.fullmatch(word)), None)


def is_sample_header(header: str) -> bool:
    return sample_header_rank(header) is not None


def is_axis_header(header: str) -> bool:
    return bool(_AXIS_HEADER.fullmatch(letters(header)))


def is_index_header(header: str) -> bool:
    """Recognise what R and pandas write above their row labels."""
    return letters(header) in ("", "unnamed0", "index", "x", "rownames") or header == "...1"


def is_summary_label(cell: str) -> bool:
    return bool(_SUMMARY_LABEL.fullmatch(letters(cell)))


def unit_in(text: str) -> str | None:
    if match := _UNIT_IN_TEXT.search(text):
        return UNITS.get(letters(match[1]))
    words = letters(text)
    return next((unit for word, unit in UNIT_WORDS.items() if word in words), None)
