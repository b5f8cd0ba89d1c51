"""From bytes to text."""

import codecs
import re
from itertools import islice

from ..messages import TableError, listed, option

# The little-endian UTF-32 mark begins with the UTF-16 one, so it is tried first.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Byte-order marks and the zeros of UTF-16, which are left out to see how a file opens in any encoding.
ENCODING_BYTES = b"\xef\xbb\xbf\xff\xfe\0"
# The defaults of Windows in Europe and East Asia, and of the old Macintosh.
CODE_PAGES = ["cp1250", "cp1251", "cp1252", "cp1253", "cp932", "gb18030", "cp949", "big5", "mac_roman"]
CONTROL_CHARACTERS = [chr(code) for code in (*range(0x01, 0x09), *range(0x0E, 0x1A))]
CELL_BEYOND_ASCII = re.compile(rb"[\w ]{0,30}[\x80-\xff][^,;\t\r\n]{0,60}")
# Some instruments write a name from a field of fixed width, zeros and all, into a line of their preamble.
# Zeros among numbers are a hole in the file, so the line must start with a letter or hold nothing else.
ZERO_PADDED_LINE = re.compile(r'^((?:["# ]*[^\W\d][^\n\x00]{0,120})?)\x00{1,512}(?=[ \t",;]*$)', re.MULTILINE)
# Preambles are shorter than this many characters.
PREAMBLE_LENGTH = 4000


def decode(source: str, data: bytes, encoding: str | None, notes: list[str]) -> str:
    """Decode a text file, ending every line with a line feed alone."""
    known = encoding or unicode_encoding(data)
    chosen = known or _guess_code_page(source, data)
    try:
        text = data.decode(chosen).rstrip("\x00\x1a")
    except UnicodeError:
        raise _not_text(source, f"is not valid {chosen} text") from None
    text = text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\x00" in text:
        text = ZERO_PADDED_LINE.sub(r"\1", text[:PREAMBLE_LENGTH]) + text[PREAMBLE_LENGTH:]
    head = text[:100_000]
    if "\x00" in text or any(character in head for character in CONTROL_CHARACTERS):
        raise _not_text(source, "holds binary data")
    if not known:
        examples = listed((cell.decode(chosen, "replace") for cell in _cells_beyond_ascii(data)), limit=3)
        notes.append(
            f"{source} does not state its encoding and was read as {chosen}, giving {examples}. "
            f"If that looks wrong, name another, such as {option('encoding', 'cp1250')}."
        )
    return text


def unicode_encoding(data: bytes) -> str | None:
    """Name the form of Unicode that the bytes are in, if any."""
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # Digits in UTF-16 leave every other byte zero.
    head = data[:PREAMBLE_LENGTH]
    surplus_of_odd_zeros = head[1::2].count(0) - head[::2].count(0)
    if abs(surplus_of_odd_zeros) > len(head) / 4:
        return "utf-16-le" if surplus_of_odd_zeros > 0 else "utf-16-be"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return None
    return "utf-8"


def _cells_beyond_ascii(data: bytes) -> list[bytes]:
    """Give some of the distinct cells whose reading depends on the code page."""
    lines = (line for line in data.splitlines() if not line.isascii())
    cells = (cell for line in lines for cell in CELL_BEYOND_ASCII.findall(line))
    return list(dict.fromkeys(islice(cells, 500)))


def _check_not_mixed(source: str, data: bytes) -> None:
    """Refuse UTF-8 with a few stray bytes: any code page would garble all its other accents."""
    text = data.decode("utf-8", "replace")
    beyond_ascii = re.findall(r"[^\x00-\x7f]", text)
    if beyond_ascii.count("\ufffd") < len(beyond_ascii) / 2:
        row = len(text[: text.index("\ufffd") + 1].splitlines())
        raise _not_text(source, f"is UTF-8 but for a stray byte in row {row}")


def _guess_code_page(source: str, data: bytes) -> str:
    """Choose among `CODE_PAGES` for bytes that are not Unicode."""
    _check_not_mixed(source, data)
    # A few accents are too little for statistics, and mostly Western. Other scripts fill whole words.
    words = b" ".join(_cells_beyond_ascii(data))
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", words):
        return "cp1252"
    from charset_normalizer import from_bytes  # slow to import, and few files need it

    best = from_bytes(words, cp_isolation=CODE_PAGES).best()
    return best.encoding if best else "latin-1"


def _not_text(source: str, problem: str) -> TableError:
    return TableError(
        f"{source} {problem}. Save the table as .xlsx or CSV, or name its encoding, "
        f"such as {option('encoding', 'cp1252')}."
    )
