"""Unmix spectra with the Weighted-Sum Gaussian Process Latent Variable Model."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pyro_wsgplvm import baselines, datasets, metrics, plots
    from pyro_wsgplvm.calibration.screening import SuspectRowsWarning
    from pyro_wsgplvm.estimators.classifier import WSGPLVMClassifier
    from pyro_wsgplvm.estimators.regressor import WSGPLVMRegressor
    from pyro_wsgplvm.estimators.unmixer import WSGPLVMUnmixer
    from pyro_wsgplvm.inference.fitting import fit
    from pyro_wsgplvm.inference.new_rows import NewRows
    from pyro_wsgplvm.inference.optimisation.comparison import Comparison, compare_inference
    from pyro_wsgplvm.inference.optimisation.objective import FitError
    from pyro_wsgplvm.inference.posterior import Posterior
    from pyro_wsgplvm.inference.priors.likelihood import SpectraLikelihood
    from pyro_wsgplvm.model.elbo import CollapsedELBO
    from pyro_wsgplvm.model.guide import WSGPLVMGuide
    from pyro_wsgplvm.model.moments import register_moments
    from pyro_wsgplvm.model.wsgplvm import WSGPLVM
    from pyro_wsgplvm.preprocessing import snv, trim
    from pyro_wsgplvm.selection import select_samples
    from pyro_wsgplvm.signal_prior import SignalPrior
    from pyro_wsgplvm.storage import load
    from pyro_wsgplvm.tables import Table, TableError, read_table

__version__ = "0.1.0"
__all__ = [
    "WSGPLVM",
    "CollapsedELBO",
    "Comparison",
    "FitError",
    "NewRows",
    "Posterior",
    "SignalPrior",
    "SpectraLikelihood",
    "SuspectRowsWarning",
    "Table",
    "TableError",
    "WSGPLVMClassifier",
    "WSGPLVMGuide",
    "WSGPLVMRegressor",
    "WSGPLVMUnmixer",
    "baselines",
    "compare_inference",
    "datasets",
    "fit",
    "load",
    "metrics",
    "plots",
    "read_table",
    "register_moments",
    "select_samples",
    "snv",
    "trim",
]

# Names are imported on first use, so that the command line starts without loading torch.
_HOMES = {
    "WSGPLVM": "model.wsgplvm",
    "CollapsedELBO": "model.elbo",
    "Comparison": "inference.optimisation.comparison",
    "FitError": "inference.optimisation.objective",
    "NewRows": "inference.new_rows",
    "Posterior": "inference.posterior",
    "SignalPrior": "signal_prior",
    "SpectraLikelihood": "inference.priors.likelihood",
    "SuspectRowsWarning": "calibration.screening",
    "Table": "tables",
    "TableError": "tables",
    "WSGPLVMClassifier": "estimators.classifier",
    "WSGPLVMGuide": "model.guide",
    "WSGPLVMRegressor": "estimators.regressor",
    "WSGPLVMUnmixer": "estimators.unmixer",
    "compare_inference": "inference.optimisation.comparison",
    "fit": "inference.fitting",
    "load": "storage",
    "read_table": "tables",
    "register_moments": "model.moments",
    "select_samples": "selection",
    "snv": "preprocessing",
    "trim": "preprocessing",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
