"""Save and load fitted models: one file, with no pickle in it.

Importing this package, and reading a file's header and notes with ``archive.read_notes``, needs no torch.
"""

from importlib import import_module
from os import PathLike
from typing import Any

from pyro_wsgplvm.storage import archive
from pyro_wsgplvm.storage.subclasses import require_restorable

__all__ = ["load", "save"]

# Each module has pack(fitted) -> tree and unpack(tree, **handwritten) -> fitted. An earlier version N has
# a package version_N, whose modules of the same names have unpack alone.
_CODECS = {"posterior": "posteriors", "estimator": "estimators"}


def save(fitted: Any, path: str | PathLike[str]) -> None:
    """Write a ``Posterior`` or a fitted estimator. A file already there is replaced whole or not at all."""
    from pyro_wsgplvm.inference.posterior import Posterior

    if isinstance(fitted, Posterior):
        kind = "posterior"
        parts = [fitted, fitted.model, fitted.guide]
    elif hasattr(fitted, "get_params"):
        kind = "estimator"
        parts = [fitted]
    else:
        raise TypeError(
            f"A {type(fitted).__name__} cannot be saved. Save Posterior(model, guide), or a fitted estimator."
        )
    tree = import_module(f"{__name__}.{_CODECS[kind]}").pack(fitted)
    require_restorable(*parts)
    archive.write(path, kind, tree)


def load(path: str | PathLike[str], **handwritten: Any) -> Any:
    """Read a ``Posterior`` or an estimator that this or any earlier release saved. No code in it is run.

    Args:
        path: A file that ``save`` wrote.
        **handwritten: Code cannot be stored, so pass any hand-written ``weight_prior``, ``latent_prior``,
            ``noise_prior``, ``kernel_priors``, ``latent_kernel``, ``wavelength_kernel`` or ``weight_guide``
            again. Their fitted parameters and sites are restored from the file.

    Raises:
        ValueError: If the file is foreign, damaged or from a later release, or needs other code.
    """
    header, tree = archive.read(path)
    if header.kind not in _CODECS:
        raise ValueError(
            f"{path} holds a {header.kind!r}, which this release cannot read. Upgrade pyro-wsgplvm."
        )
    package = __name__ if header.version == archive.VERSION else f"{__name__}.version_{header.version}"
    codec = import_module(f"{package}.{_CODECS[header.kind]}")
    from pyro_wsgplvm.storage.handwritten import MissingCode

    try:
        return codec.unpack(tree, **handwritten)
    except (MissingCode, MemoryError):
        raise
    except Exception as error:
        if handwritten:
            raise  # it most likely concerns the user's code, and says so
        reason = f"the entry {error} is missing or unknown" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is damaged and could not be restored ({reason}). Save it again.") from error
