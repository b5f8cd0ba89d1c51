"""Join reference values to spectra by sample name."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from ..messages import TableError, counted, listed
from ..numerals import Notation, is_missing, unwrapped
from ..splitting.grid import Grid
from ..vocabulary import folded
from .columns import Column, make_columns
from .conversion import evident_notation
from .reference_table import KEY_REMEDY, ReferenceTable, loose_name
from .samples import counts_rows


def joined_columns(reference: ReferenceTable, stated: Notation | None, notes: list[str]) -> list[Column]:
    """Give the reference table's columns with a row for each spectrum, blank where it has no record."""
    indices = [index for index in value_columns(reference.headers, reference.body) if index != reference.key]
    rows = _match_rows(reference, indices, notes)
    return columns_of_rows(reference.headers, reference.body, rows, indices, stated)


def value_columns(headers: list[str], body: Grid) -> list[int]:
    """List the columns that hold something other than row numbers."""
    return [
        index
        for index, header in enumerate(headers)
        if (header or body.filled[:, index].any()) and not counts_rows(header, body.cells[:, index].tolist())
    ]


def columns_of_rows(
    headers: list[str], body: Grid, rows: list[int | None], indices: list[int], stated: Notation | None
) -> list[Column]:
    """Give the columns at `indices` with the cells of `rows`, blank where a row is None."""
    joined = body.rows([row or 0 for row in rows])
    joined.cells[[row is None for row in rows]] = ""
    # The two files may come from different computers, so this one's own evidence comes first.
    evident = evident_notation(body.cells[:, indices])
    hint = evident if evident and (not stated or stated.decimal != evident.decimal) else stated
    return make_columns(headers, joined, indices, None, hint)


def merge_columns(own: list[Column], joined: list[Column], notes: list[str]) -> list[Column]:
    """Keep one of two columns with the same name where the other adds nothing to it."""
    merged = list(own)
    added = []
    for column in joined:
        twin = next((i for i, mine in enumerate(own) if folded(mine.name) == folded(column.name)), None)
        if twin is None:
            added.append(column)
        elif _covers(column, own[twin]):
            merged[twin] = column
            notes.append(f"{column.name!r} is in both tables and was taken from {column.table.source}.")
        elif _covers(own[twin], column):
            notes.append(f"{column.name!r} is in both tables and was taken from {own[twin].table.source}.")
        else:
            added.append(replace(column, name=own[twin].name))
    return merged + added


def _covers(column: Column, other: Column) -> bool:
    """Whether `column` has every value that `other` has."""
    pairs = zip(column.values([]), other.values([]), other.cells, strict=True)
    return all(is_missing(cell) or value == other_value for value, other_value, cell in pairs)


def _match_rows(reference: ReferenceTable, indices: list[int], notes: list[str]) -> list[int | None]:
    """Give each spectrum's row in the reference table, None if it has no record."""
    body = reference.body
    names = reference.names
    records: dict[str, list[int]] = defaultdict(list)
    for row, cell in enumerate(body.cells[:, reference.key]):
        records[unwrapped(cell)].append(row)
    spelling = _spellings(names, list(records), notes)
    if not spelling:
        raise TableError(f"No sample name occurs under {reference.headers[reference.key]!r}. {KEY_REMEDY}")
    for name in spelling.values():
        _check_agreement(reference, indices, name, records[name])
    if absent := [name for name in dict.fromkeys(names) if name not in spelling]:
        notes.append(f"{body.source} has no values for {counted(len(absent), 'sample')}: {listed(absent)}.")
    matched = set(spelling.values())
    unused = sorted(row for name, rows in records.items() if name not in matched for row in rows)
    body.note_skipped(unused, "with no matching spectrum", notes)
    return [records[spelling[name]][0] if name in spelling else None for name in names]


def _spellings(names: list[str], recorded: list[str], notes: list[str]) -> dict[str, str]:
    """Pair names that are equal, or nearly so while neither table has another like them."""
    alike: dict[str, tuple[set[str], set[str]]] = defaultdict(lambda: (set(), set()))
    for side, spellings in enumerate((names, recorded)):
        for name in spellings:
            alike[loose_name(name)][side].add(name)
    pairs = {name: name for ours, theirs in alike.values() for name in ours & theirs}
    near = {
        min(ours): min(theirs)
        for ours, theirs in alike.values()
        if len(ours) == len(theirs) == 1 and ours != theirs
    }
    if near:
        examples = listed(f"{ours} = {theirs}" for ours, theirs in near.items())
        notes.append(f"Joined names that differ in letter case, spacing or leading zeros: {examples}.")
    return pairs | near


def _check_agreement(reference: ReferenceTable, indices: list[int], name: str, rows: list[int]) -> None:
    """Refuse several records of one sample unless they are the same."""
    body = reference.body
    for row in rows[1:]:
        if not np.array_equal(body.cells[row, indices], body.cells[rows[0], indices]):
            raise TableError(
                f"{body.source} gives different values for {name!r} in {body.row_name(rows[0])} and "
                f"{body.row_name(row)}. Keep one record for each sample."
            )
