"""A file holds the library's own classes, so what a user's subclass adds to one would be lost."""

import warnings
from typing import Any

PACKAGE = __name__.partition(".")[0]


def require_restorable(*objects: Any) -> None:
    """Refuse a subclass that may behave differently from its base, and warn of one that only adds to it."""
    for own in map(type, objects):
        base = next(parent for parent in own.__mro__ if parent.__module__.partition(".")[0] == PACKAGE)
        if own is base:
            continue
        added = [parent for parent in own.__mro__ if parent not in base.__mro__]
        overridden = [name for parent in added for name in vars(parent) if _overrides(parent, name, base)]
        if overridden:
            raise TypeError(
                f"{own.__name__} overrides {overridden[0]}, and a file cannot hold code: it would load as a "
                f"plain {base.__name__}. Use joblib.dump, which needs the class again at loading."
            )
        warnings.warn(
            f"The file will load as a plain {base.__name__}, without what {own.__name__} adds.", stacklevel=4
        )


def _overrides(parent: type, name: str, base: type) -> bool:
    """Whether this is code in place of the base's. A constructor only sets values, which are stored."""
    member = vars(parent)[name]
    is_code = callable(member) or isinstance(member, property | classmethod)
    return is_code and name != "__init__" and hasattr(base, name)
