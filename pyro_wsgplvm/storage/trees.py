"""Nested Python values to and from JSON. Whatever JSON lacks becomes ``{"$": tag, "value": ...}``."""

import datetime
import decimal
import math
import pathlib
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch

TAG = "$"
# By tag: the type, its parts, and how to rebuild it from them. Subclasses come before their bases.
_COMPOUNDS: dict[str, tuple[Any, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "float": (float, repr, float),
    "tuple": (tuple, list, tuple),
    "dict": (dict, lambda d: [list(item) for item in d.items()], dict),
    "range": (range, lambda r: [r.start, r.stop, r.step], lambda parts: range(*parts)),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "NA": (type(pd.NA), lambda _: None, lambda _: pd.NA),
    "NaT": (type(pd.NaT), lambda _: None, lambda _: pd.NaT),
    "timestamp": (pd.Timestamp, lambda t: [t.asm8, _zone(t)], lambda parts: _timestamp(*parts)),
    "timedelta": (pd.Timedelta, lambda t: t.asm8, pd.Timedelta),
    "period": (pd.Period, lambda p: [p.ordinal, p.freqstr], lambda p: pd.Period(ordinal=p[0], freq=p[1])),
    "interval": (pd.Interval, lambda i: [i.left, i.right, i.closed], lambda parts: pd.Interval(*parts)),
    "datetime": (datetime.datetime, datetime.datetime.isoformat, datetime.datetime.fromisoformat),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.isoformat, datetime.time.fromisoformat),
    "duration": (datetime.timedelta, np.timedelta64, np.timedelta64.item),
    "decimal": (decimal.Decimal, str, decimal.Decimal),
    "uuid": (uuid.UUID, str, uuid.UUID),
    "path": (pathlib.PurePath, str, pathlib.Path),
    "objects": (np.ndarray, lambda a: [list(a.shape), a.ravel().tolist()], lambda parts: _objects(*parts)),
    "range index": (pd.RangeIndex, lambda i: [i.start, i.stop, i.step, i.name], lambda p: _range_index(*p)),
    "multi-index": (pd.MultiIndex, lambda i: [i.tolist(), list(i.names)], lambda parts: _multi_index(*parts)),
    "index": (pd.Index, lambda i: [i.to_numpy(), i.name], lambda parts: pd.Index(parts[0], name=parts[1])),
    "series": (pd.Series, lambda s: [s.to_numpy(), s.index, s.name], lambda parts: _series(*parts)),
    "table": (
        pd.DataFrame,
        lambda t: [[column.to_numpy() for _, column in t.items()], t.index, t.columns],
        lambda parts: _table(*parts),
    ),
}


def encode(value: Any, keep: Callable[[np.ndarray], str]) -> Any:
    """``keep`` stores an array, and returns its name."""
    if isinstance(value, torch.Tensor):
        return {TAG: "tensor", "value": keep(value.detach().cpu().numpy())}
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
    for tag, (kind, parts_of, _) in _COMPOUNDS.items():
        if isinstance(value, kind):
            return {TAG: tag, "value": encode(parts_of(value), keep)}
    raise TypeError(
        f"{value!r} cannot be saved, because it is a {type(value).__name__}. "
        "Use text, numbers, dates or tuples of them as labels."
    )


def decode(value: Any, fetch: Callable[[str], np.ndarray]) -> Any:
    """The inverse of ``encode``. No two arrays of the result share memory."""
    if isinstance(value, list):
        return [decode(part, fetch) for part in value]
    if not isinstance(value, dict):
        return value
    if TAG not in value:
        return {key: decode(part, fetch) for key, part in value.items()}
    tag, content = value[TAG], value["value"]
    if tag == "tensor":
        return torch.from_numpy(fetch(content)).clone()
    if tag == "array":
        return fetch(content).copy(order="K")
    if tag == "ticks":
        return np.array(content[1], dtype=np.int64).astype(content[0])[()]
    return _COMPOUNDS[tag][2](decode(content, fetch))


def _zone(moment: pd.Timestamp) -> str | datetime.timedelta | None:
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
