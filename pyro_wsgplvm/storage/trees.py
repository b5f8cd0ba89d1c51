"""Nested Python values to and from JSON. Whatever JSON lacks becomes ``{"$": tag, "value": ...}``."""

import datetime
import decimal
import math
import pathlib
import sys
import uuid
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

TAG = "$"
Tree = dict[str, Any]


class StoredTensor(np.ndarray):
    """An array that was a tensor when it was saved. ``with_tensors`` makes it one again."""


class _Compound(NamedTuple):
    """A type that is stored as simpler values."""

    kind: Any
    parts_of: Callable[[Any], Any]
    from_parts: Callable[[Any], Any]


# By tag. Subclasses come before their bases.
_COMPOUNDS = {
    "float": _Compound(float, repr, float),
    "tuple": _Compound(tuple, list, tuple),
    "dict": _Compound(dict, lambda d: [list(item) for item in d.items()], dict),
    "range": _Compound(range, lambda r: [r.start, r.stop, r.step], lambda parts: range(*parts)),
    "bytes": _Compound(bytes, bytes.hex, bytes.fromhex),
    "NA": _Compound(type(pd.NA), lambda _: None, lambda _: pd.NA),
    "NaT": _Compound(type(pd.NaT), lambda _: None, lambda _: pd.NaT),
    "timestamp": _Compound(pd.Timestamp, lambda t: [t.asm8, _zone(t)], lambda parts: _timestamp(*parts)),
    "timedelta": _Compound(pd.Timedelta, lambda t: t.asm8, pd.Timedelta),
    "period": _Compound(
        pd.Period, lambda p: [p.ordinal, p.freqstr], lambda p: pd.Period(ordinal=p[0], freq=p[1])
    ),
    "interval": _Compound(
        pd.Interval, lambda i: [i.left, i.right, i.closed], lambda parts: pd.Interval(*parts)
    ),
    "datetime": _Compound(datetime.datetime, datetime.datetime.isoformat, datetime.datetime.fromisoformat),
    "date": _Compound(datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "time": _Compound(datetime.time, datetime.time.isoformat, datetime.time.fromisoformat),
    "duration": _Compound(datetime.timedelta, np.timedelta64, np.timedelta64.item),
    "decimal": _Compound(decimal.Decimal, str, decimal.Decimal),
    "uuid": _Compound(uuid.UUID, str, uuid.UUID),
    "path": _Compound(pathlib.PurePath, str, pathlib.Path),
    "objects": _Compound(
        np.ndarray, lambda a: [list(a.shape), a.ravel().tolist()], lambda parts: _objects(*parts)
    ),
    "range index": _Compound(
        pd.RangeIndex, lambda i: [i.start, i.stop, i.step, i.name], lambda p: _range_index(*p)
    ),
    "multi-index": _Compound(
        pd.MultiIndex, lambda i: [i.tolist(), list(i.names)], lambda parts: _multi_index(*parts)
    ),
    "index": _Compound(
        pd.Index, lambda i: [i.to_numpy(), i.name], lambda parts: pd.Index(parts[0], name=parts[1])
    ),
    "series": _Compound(pd.Series, lambda s: [s.to_numpy(), s.index, s.name], lambda parts: _series(*parts)),
    "table": _Compound(
        pd.DataFrame,
        lambda t: [[column.to_numpy() for _, column in t.items()], t.index, t.columns],
        lambda parts: _table(*parts),
    ),
}


def encode(value: Any, keep: Callable[[np.ndarray], str]) -> Any:
    """Return a value that ``json`` can write. ``keep`` stores an array, and returns its name."""
    torch = sys.modules.get("torch")  # which takes seconds to import, and has been if there are tensors
    if torch is not None and isinstance(value, torch.Tensor):
        return {TAG: "tensor", "value": keep(value.detach().cpu().numpy())}
    if isinstance(value, StoredTensor):
        return {TAG: "tensor", "value": keep(np.asarray(value))}
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return {TAG: "array", "value": keep(value)}
    if isinstance(value, np.datetime64 | np.timedelta64):
        return {TAG: "ticks", "value": [value.dtype.str, int(value.astype(np.int64))]}
    if isinstance(value, np.generic):
        value = float(value) if isinstance(value, np.floating) else value.item()
    if value is None or isinstance(value, int | str) or (isinstance(value, float) and math.isfinite(value)):
        return value
    if isinstance(value, list):
        return [encode(part, keep) for part in value]
    if isinstance(value, dict) and all(isinstance(key, str) and key != TAG for key in value):
        return {key: encode(part, keep) for key, part in value.items()}
    for tag, compound in _COMPOUNDS.items():
        if isinstance(value, compound.kind):
            return {TAG: tag, "value": encode(compound.parts_of(value), keep)}
    raise TypeError(
        f"{value!r} cannot be saved, because it is a {type(value).__name__}. "
        "Use text, numbers, dates or tuples of them as labels."
    )


def decode(value: Any, fetch: Callable[[str], np.ndarray]) -> Any:
    """The inverse of ``encode``. ``fetch`` reads an array by name. A tensor stays a ``StoredTensor``."""
    if isinstance(value, list):
        return [decode(part, fetch) for part in value]
    if not isinstance(value, dict):
        return value
    if TAG not in value:
        return {key: decode(part, fetch) for key, part in value.items()}
    tag = value[TAG]
    content = value["value"]
    if tag == "tensor":
        return fetch(content).view(StoredTensor)
    if tag == "array":
        return fetch(content)
    if tag == "ticks":
        dtype, ticks = content
        return np.array(ticks, dtype=np.int64).astype(dtype)[()]
    return _COMPOUNDS[tag].from_parts(decode(content, fetch))


def with_tensors(value: Any) -> Any:
    """Return a copy of a decoded tree, with a tensor for each ``StoredTensor``. Only those import torch."""
    if isinstance(value, StoredTensor):
        import torch

        return torch.from_numpy(np.asarray(value)).clone()
    if isinstance(value, np.ndarray):
        return value.copy(order="K")
    if isinstance(value, list | tuple):
        return type(value)(map(with_tensors, value))
    if isinstance(value, dict):
        return {key: with_tensors(part) for key, part in value.items()}
    return value


def _zone(moment: pd.Timestamp) -> str | datetime.timedelta | None:
    """Return the time zone's name, or its offset if it has none."""
    return getattr(moment.tz, "key", None) or getattr(moment.tz, "zone", None) or moment.utcoffset()


def _timestamp(moment: np.datetime64, zone: str | datetime.timedelta | None) -> pd.Timestamp:
    if zone is None:
        return pd.Timestamp(moment)
    return pd.Timestamp(moment, tz="UTC").tz_convert(
        zone if isinstance(zone, str) else datetime.timezone(zone)
    )


def _objects(shape: list[int], items: list[Any]) -> np.ndarray:
    return np.fromiter(items, dtype=object, count=len(items)).reshape(shape)


def _range_index(start: int, stop: int, step: int, name: Any) -> pd.Index:
    return pd.RangeIndex(start, stop, step, name=name)


def _multi_index(labels: list[Any], names: list[Any]) -> pd.Index:
    return pd.MultiIndex.from_tuples(labels, names=names)


def _series(values: np.ndarray, index: pd.Index, name: Any) -> pd.Series:
    return pd.Series(values, index, name=name)


def _table(values: list[np.ndarray], index: pd.Index, columns: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(dict(enumerate(values)), index=index).set_axis(columns, axis=1)
