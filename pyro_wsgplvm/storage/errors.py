"""Tell a damaged file from a missing package and from missing code."""

from collections.abc import Iterator
from contextlib import contextmanager


class MissingCode(ValueError):
    """The file is whole, but needs hand-written code that ``load`` was not given."""


@contextmanager
def restoring(name: str, *, blame_file: bool = True) -> Iterator[None]:
    """Around the restoring of what has this name: say what to do about whatever goes wrong.

    Without ``blame_file``, an error most likely concerns the user's own code, and is passed on as it is.
    """
    try:
        yield
    except (MissingCode, MemoryError):
        raise
    except ModuleNotFoundError as error:
        message = (
            f"{name} needs the module {error.name}, which is not installed. Install it; the file is sound."
        )
        raise ModuleNotFoundError(message, name=error.name) from error
    except ImportError:
        raise
    except Exception as error:
        if not blame_file:
            raise
        reason = f"the entry {error} is missing or unknown" if isinstance(error, KeyError) else error
        raise ValueError(f"{name} is damaged and could not be restored ({reason}). Save it again.") from error
