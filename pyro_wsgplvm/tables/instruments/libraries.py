"""Import the optional libraries on first use, and turn their failures into clear errors."""

import io
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from importlib import import_module
from types import ModuleType

from ..messages import InstrumentFileError, TableError

INSTALL_COMMAND = 'pip install "pyro-wsgplvm[instruments]"'


class StrictStream(io.BytesIO):
    """The bytes of a file, for libraries that would loop for ever on one that is cut short or zeroed."""

    # No library goes back to one place this often in a row, unless it is stuck there.
    MOST_RETURNS = 100

    def __init__(self, data: bytes) -> None:
        super().__init__(data)
        self._last_start = -1
        self._returns = 0

    def read(self, size: int | None = -1) -> bytes:
        """Read as usual, but raise `OSError` past the end, or when stuck in one place."""
        start = self.tell()
        self._returns = self._returns + 1 if start == self._last_start else 0
        self._last_start = start
        data = super().read(size)
        if (size is not None and len(data) < size) or self._returns > self.MOST_RETURNS:
            raise OSError("the file ends early")
        return data


def import_library(module: str, source: str, format_name: str) -> ModuleType:
    """Import the library for a format, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InstrumentFileError(
            f"{source} is in the {format_name} format, which needs an optional library ({error}). "
            f"Install it with: {INSTALL_COMMAND}"
        ) from error


@contextmanager
def guarded(source: str, format_name: str) -> Iterator[None]:
    """Silence a library while it reads a file, and report whatever it raises as damage to that file."""
    silenced_before = logging.root.manager.disable
    logging.disable(max(silenced_before, logging.INFO))
    try:
        with warnings.catch_warnings(), redirect_stdout(io.StringIO()):
            warnings.simplefilter("ignore")
            yield
    except TableError:
        raise
    except Exception as error:  # the libraries let every error of struct and NumPy through
        kind = "" if type(error) is ValueError else f"{type(error).__name__}: "
        raise damaged(source, format_name, kind + str(error)[:100]) from error
    finally:
        logging.disable(silenced_before)


def damaged(source: str, format_name: str, detail: str) -> TableError:
    """Make the error for a file that starts like an instrument's but cannot be read to its end."""
    return InstrumentFileError(
        f"{source} is damaged or cut short, or is a kind of {format_name} file that cannot be read "
        f"({detail}). Copy it again, or export it as text from the instrument's software."
    )
