"""Check that a tree has the keys, types and sizes that a layout describes.

A layout is a type, None, a dict of layouts for the keys that must be there, a tuple of layouts of which
one must fit, or one of the classes below.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Sized:
    """An array, tensor or list. ``axes`` names its sizes, which must agree throughout the tree.

    An axis "_" may have any size. Arrays and tensors must be of floats, unless ``floats`` is false.
    """

    kind: type
    axes: str
    floats: bool = True


@dataclass(frozen=True)
class Each:
    """A list or a dict, all of whose values have one layout."""

    kind: type
    layout: Any


@dataclass(frozen=True)
class Count:
    """A whole number that is the size of the named axis."""

    axis: str


def check(value: Any, layout: Any, path: str, sizes: dict[str, int]) -> None:
    """Raise a ValueError that names the first entry under ``path`` that does not fit.

    ``sizes`` collects the size of each axis as it is first met.
    """
    if isinstance(layout, tuple):
        _check_any(value, layout, path, sizes)
    elif isinstance(layout, dict):
        _require(isinstance(value, dict), path, "a record")
        for key, part in layout.items():
            if key not in value:
                raise KeyError(f"{path}.{key}")
            check(value[key], part, f"{path}.{key}", sizes)
    elif isinstance(layout, Each):
        _require(isinstance(value, layout.kind), path, f"a {layout.kind.__name__}")
        for key, part in value.items() if isinstance(value, dict) else enumerate(value):
            check(part, layout.layout, f"{path}.{key}", sizes)
    elif isinstance(layout, Sized):
        _check_sizes(value, layout, path, sizes)
    elif isinstance(layout, Count):
        _require(type(value) is int, path, "a whole number")
        _require(sizes.setdefault(layout.axis, value) == value, path, str(sizes[layout.axis]))
    elif layout is None:
        _require(value is None, path, "empty")
    else:
        _require(isinstance(value, layout), path, f"of the type {layout.__name__}")


def _check_any(value: Any, layouts: tuple[Any, ...], path: str, sizes: dict[str, int]) -> None:
    """If none fits, the error is the last one's."""
    for layout in layouts[:-1]:
        try:
            return check(value, layout, path, sizes)
        except (KeyError, ValueError):
            continue
    return check(value, layouts[-1], path, sizes)


def _check_sizes(value: Any, layout: Sized, path: str, sizes: dict[str, int]) -> None:
    _require(type(value) is layout.kind, path, f"of the type {layout.kind.__name__}")
    if layout.floats and not isinstance(value, list):
        _require(np.issubdtype(value.dtype, np.floating), path, "made of floats")
    shape = (len(value),) if isinstance(value, list) else tuple(value.shape)
    axes = layout.axes.split()
    _require(len(shape) == len(axes), path, f"of {len(axes)} dimensions")
    pairs = zip(axes, shape, strict=True)
    expected = tuple(size if axis == "_" else sizes.setdefault(axis, size) for axis, size in pairs)
    _require(shape == expected, path, f"of the shape {expected}")


def _require(holds: bool, path: str, expected: str) -> None:
    if not holds:
        raise ValueError(f"{path} is not {expected}")
