"""Save and load fitted models: one file, with no pickle in it."""

from importlib import import_module
from os import PathLike
from typing import Any

from pyro_wsgplvm.storage import archive

__all__ = ["load", "save"]

# Each module has pack(fitted) -> tree and unpack(tree, **handwritten) -> fitted.
_CODECS = {"posterior": f"{__name__}.posteriors", "estimator": f"{__name__}.estimators"}


def save(fitted: Any, path: str | PathLike[str]) -> None:
    """Write a ``Posterior`` or a fitted estimator. A file already there is replaced whole or not at all."""
    from pyro_wsgplvm.inference.posterior import Posterior

    if not isinstance(fitted, Posterior) and not hasattr(fitted, "get_params"):
        raise TypeError(
            f"A {type(fitted).__name__} cannot be saved. Save Posterior(model, guide), or a fitted estimator."
        )
    kind = "posterior" if isinstance(fitted, Posterior) else "estimator"
    archive.write(path, kind, import_module(_CODECS[kind]).pack(fitted))


def load(path: str | PathLike[str], **handwritten: Any) -> Any:
    """Read a ``Posterior`` or an estimator. No code in the file is run.

    Args:
        path: A file that ``save`` wrote.
        handwritten: Code cannot be stored, so pass any hand-written ``weight_prior``, ``latent_prior``,
            ``noise_prior``, ``kernel_priors``, ``latent_kernel``, ``wavelength_kernel`` or ``weight_guide``
            again. Their fitted parameters and sites are restored from the file.
    """
    kind, tree = archive.read(path)
    if kind not in _CODECS:
        raise ValueError(f"{path} holds a {kind!r}, which this release cannot read. Upgrade pyro-wsgplvm.")
    try:
        return import_module(_CODECS[kind]).unpack(tree, **handwritten)
    except KeyError as error:
        raise ValueError(f"{path} could not be restored: the entry {error} is missing or unknown.") from error
