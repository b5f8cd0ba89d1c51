"""JCAMP-DX files, through jcamp, which is handed one tidy block at a time."""

import re
from pathlib import Path
from typing import Any

from ..building.scans import Scans
from ..decoding.text import decode
from ..messages import TableError, listed, option, quoted
from ..options import Options
from ..splitting.grid import check_cell_count
from ..vocabulary import folded, letters
from .jcamp_compression import expanded, is_compressed
from .libraries import import_library
from .recording import TITLE, recorded_scans

# A file opens with its title, perhaps after blank lines and comments.
OPENING = re.compile(rb"(\s|\$\$[^\r\n]*[\r\n])*##\s*(TITLE|JCAMP[- ]?DX)\s*=", re.IGNORECASE)
# Byte-order marks and the zeros of UTF-16, which are left out before looking for the opening.
ENCODING_BYTES = b"\xef\xbb\xbf\xff\xfe\0"
RECORD = re.compile(r"^[ \t]*##([^=\n]*)=", re.MULTILINE)
COMMENT = re.compile(r"\$\$.*")
AXIS_LABELS = ("firstx", "lastx", "npoints", "xfactor", "yfactor")
# One component of a record such as "##CONCENTRATIONS=(NCU) (Moisture, 12.1, %)".
CONCENTRATION = re.compile(r"\(\s*<?([^,()<>]+?)>?\s*,\s*([-+.\deE]+)\s*(?:,[^()]*)?\)")

# A block's records by the letters of their labels, which may be spelled in any case and with any spacing.
Block = dict[str, str]


def is_jcamp(data: bytes) -> bool:
    """Recognise the opening, together with a second record, since a table may have a "##Title=" comment."""
    head = data[:20_000].translate(None, ENCODING_BYTES)
    return bool(OPENING.match(head) and re.search(rb"##\s*(JCAMP|DATA ?TYPE|XYDATA|XYPOINTS)", head, re.I))


def read_jcamp(path: Path, data: bytes, options: Options, notes: list[str]) -> list[Scans]:
    """Read every block that holds a spectrum, or those that `signal` names."""
    source = path.name
    library = import_library("jcamp", source, "JCAMP-DX")
    blocks = _blocks(decode(source, data, options.encoding, notes))
    spectral = [block for block in blocks if "xydata" in block or "xypoints" in block]
    if not spectral:
        raise TableError(
            f"{source} has no XYDATA or XYPOINTS. Tables of peaks and NTUPLES cannot be read: "
            "export the spectrum as XYDATA or as text."
        )
    if others := [
        block.get("title", "") for block in blocks if block not in spectral and "blocks" not in block
    ]:
        notes.append(f"Skipped the blocks of {source} that hold no spectrum: {listed(others)}.")
    return [_block_scans(library, source, block, notes) for block in _chosen(source, spectral, options)]


def _blocks(text: str) -> list[Block]:
    """Split at each title. The library would return only the last block, and accept one that is cut short."""
    _, *pieces = RECORD.split(COMMENT.sub("", text))
    blocks: list[Block] = [{}]
    end_count = 0
    for label, value in zip(pieces[::2], pieces[1::2], strict=True):
        name = label if label.startswith("$") else letters(label)  # a maker's own labels start with $
        if name == "title" and "title" in blocks[-1]:
            blocks.append({})
        end_count += name == "end"
        blocks[-1].setdefault(name, value.strip())
    stated_count = int(blocks[0].get("blocks") or 0)
    # A block that only links the others is not always closed.
    if end_count < len(blocks) - ("blocks" in blocks[0]) or len(blocks) < stated_count + bool(stated_count):
        raise ValueError("a block or its ##END is missing")
    return blocks


def _chosen(source: str, blocks: list[Block], options: Options) -> list[Block]:
    """Give all the blocks if they hold one quantity, or those that `signal` names by number or kind."""
    kinds = [block.get("yunits", "") for block in blocks]
    choices = f"Choose by number or by kind ({listed(dict.fromkeys(kinds))}) with {option('signal', 'NAME')}."
    if options.signal is None or options.wants_all_signals:
        if options.signal is None and len(set(map(folded, kinds))) > 1:
            raise TableError(f"The blocks of {source} hold different quantities. {choices}")
        return blocks
    wanted = folded(options.signal)
    chosen = [
        block
        for number, block in enumerate(blocks, 1)
        if wanted in (str(number), folded(block.get("yunits", "")), folded(block.get("ylabel", "")))
    ]
    if not chosen:
        raise TableError(f"{source} has no block {quoted(options.signal)}. {choices}")
    return chosen


def _block_scans(library: Any, source: str, block: Block, notes: list[str]) -> Scans:
    """Hand the library the records that make the axis and the table, and check the count of points."""
    form, _, table = block.get("xydata", block.get("xypoints", "")).partition("\n")
    count = int(float(block.get("npoints", "0").replace(",", ".")))
    check_cell_count(source, count)
    lines = [f"##{label}={block[label]}" for label in AXIS_LABELS if block.get(label)]
    if "," in block.get("firstx", "") + block.get("yfactor", "") and "." not in table:
        table = re.sub(r"(?<=\d),(?=\d)", ".", table)  # written with decimal commas throughout
    if "++" in form:
        if count > 100 * len(table):  # more than any compression gives; the library would make such an axis
            raise ValueError("it states more points than it can hold")
        lines += [
            "##XYDATA=(X++(Y..Y))",
            *(expanded(table, count) if is_compressed(table) else table.split("\n")),
        ]
    else:
        lines += ["##XYPOINTS=(XY..XY)", *table.split("\n")]
    read = library.read(lines)
    if count and len(read["y"]) != count:
        raise ValueError(f"it has {len(read['y'])} of the {count} points that it states")

    fields: dict[str, list[Any]] = {TITLE: [block.get("title", "")], "signal": [block.get("ylabel", "")]}
    for name, value in CONCENTRATION.findall(block.get("concentrations", "")):
        fields[name] = [float(value)]
    unit = block.get("xunits")
    return recorded_scans(
        source, read["x"], read["y"], notes, unit=unit, quantity=block.get("yunits"), fields=fields
    )
