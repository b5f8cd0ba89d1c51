"""JCAMP-DX files: their blocks and records, and the choice among them."""

import re
from pathlib import Path
from typing import Any

from ..building.scans import Scans
from ..decoding.text import ENCODING_BYTES, decode
from ..messages import TableError, listed, option, quoted
from ..options import Options
from ..splitting.grid import check_cell_count
from ..vocabulary import folded, letters
from .jcamp_points import Block, block_points, stated_count
from .recording import TITLE, recorded_scans

# A file opens with its title, perhaps after blank lines and comments.
OPENING = re.compile(rb"(\s|\$\$[^\r\n]*[\r\n])*##\s*(TITLE|JCAMP[- ]?DX)\s*=", re.IGNORECASE)
RECORD = re.compile(r"^[ \t]*##([^=\n]*)=", re.MULTILINE)
TITLE_RECORD = re.compile(r"## ?TITLE", re.IGNORECASE)
COMMENT = re.compile(r"\$\$.*")
# A second record with one of these labels would leave it open which is meant.
DEFINING_LABELS = {
    "xydata",
    "xypoints",
    "xfactor",
    "yfactor",
    "firstx",
    "lastx",
    "npoints",
    "xunits",
    "yunits",
}
# As many as the files in a folder.
MAX_BLOCKS = 100_000
MAX_RECORDS = 50 * MAX_BLOCKS
# One component of a record such as "##CONCENTRATIONS=(NCU) (Moisture, 12.1, %)".
CONCENTRATION = re.compile(r"\(\s*<?([^,()<>]+?)>?\s*,\s*([-+.\deE]+)\s*(?:,[^()]*)?\)")


def is_jcamp(data: bytes) -> bool:
    """Recognise the opening, together with a second record, since a table may have a "##Title=" comment."""
    head = data[:20_000].translate(None, ENCODING_BYTES)
    return bool(OPENING.match(head) and re.search(rb"##\s*(JCAMP|DATA ?TYPE|XYDATA|XYPOINTS)", head, re.I))


def read_jcamp(path: Path, data: bytes, options: Options, notes: list[str]) -> list[Scans]:
    """Read every block that holds a spectrum, or those that `signal` names."""
    source = path.name
    blocks = _blocks(source, decode(source, data, options.encoding, notes))
    spectral = list(filter(_has_spectrum, blocks))
    if not spectral:
        raise TableError(
            f"{source} has no XYDATA or XYPOINTS. Tables of peaks and NTUPLES cannot be read: "
            "export the spectrum as XYDATA or as text."
        )
    others = [block for block in blocks if not _has_spectrum(block) and "blocks" not in block]
    if others:
        titles = listed(block.get("title", "") for block in others)
        notes.append(f"Skipped the blocks of {source} that hold no spectrum: {titles}.")
    chosen = _chosen(source, spectral, options)
    # Compressed tables unpack to far more than the file's size, so the stated counts are checked first.
    check_cell_count(source, sum(map(stated_count, chosen)))
    return [_block_scans(source, block, notes) for block in chosen]


def _has_spectrum(block: Block) -> bool:
    return "xydata" in block or "xypoints" in block


def _blocks(source: str, text: str) -> list[Block]:
    """Split at each title, and check that no block is cut short."""
    if text.count("##") > MAX_RECORDS or len(TITLE_RECORD.findall(text)) > MAX_BLOCKS:
        raise TableError(
            f"{source} has more than {MAX_BLOCKS:,} blocks or {MAX_RECORDS:,} records, the limit. "
            "Split it into parts."
        )
    _, *pieces = RECORD.split(COMMENT.sub("", text))
    blocks: list[Block] = [{}]
    end_count = 0
    for label, value in zip(pieces[::2], pieces[1::2], strict=True):
        name = label if label.startswith("$") else letters(label)  # a maker's own labels start with $
        if name == "title" and "title" in blocks[-1]:
            blocks.append({})
        end_count += name == "end"
        first_value = blocks[-1].setdefault(name, value.strip())
        if name in DEFINING_LABELS and first_value != value.strip():
            raise ValueError(f"a block has ##{name.upper()} twice")
    linked = int(blocks[0].get("blocks") or 0)
    # A block that only links the others is not always closed.
    if end_count < len(blocks) - ("blocks" in blocks[0]) or len(blocks) < linked + bool(linked):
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


def _block_scans(source: str, block: Block, notes: list[str]) -> Scans:
    axis, values = block_points(source, block, notes)
    fields: dict[str, list[Any]] = {TITLE: [block.get("title", "")], "signal": [block.get("ylabel", "")]}
    for name, value in CONCENTRATION.findall(" ".join(block.get("concentrations", "").split())):
        fields[name] = [float(value)]
    unit = block.get("xunits")
    return recorded_scans(source, axis, values, notes, unit=unit, quantity=block.get("yunits"), fields=fields)
