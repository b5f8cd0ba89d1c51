"""Save and load fitted models: one file, with no pickle in it.

An estimator loads without torch. Its Pyro models stay records until ``posteriors_`` asks for them.
"""

from importlib import import_module
from os import PathLike
from typing import Any

from pyro_wsgplvm.storage import archive
from pyro_wsgplvm.storage.errors import restoring
from pyro_wsgplvm.storage.subclasses import require_restorable

__all__ = ["load", "save"]

# Each module has pack(fitted) -> tree and unpack(tree, version, **handwritten) -> fitted.
_CODECS = {"posterior": "posteriors", "estimator": "estimators", "unmixer": "unmixers"}


def save(fitted: Any, path: str | PathLike[str]) -> None:
    """Write a ``Posterior`` or a fitted estimator. A file already there is replaced whole or not at all."""
    if hasattr(fitted, "get_params"):
        kind = "unmixer" if hasattr(fitted, "transform_interval") else "estimator"
        parts = [fitted]
    elif isinstance(fitted, import_module("pyro_wsgplvm.inference.posterior").Posterior):
        kind = "posterior"
        parts = [fitted, fitted.model, fitted.guide]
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
        ModuleNotFoundError: If it needs a package that is not installed, as a ``Posterior`` needs torch.
    """
    header, tree = archive.read(path)
    if header.kind not in _CODECS:
        raise ValueError(
            f"{path} holds a {header.kind!r}, which this release cannot read. Upgrade pyro-wsgplvm."
        )
    with restoring(str(path), blame_file=not handwritten):
        codec = import_module(f"{__name__}.{_CODECS[header.kind]}")
        return codec.unpack(tree, header.version, **handwritten)
