"""Everything that fitting gives an estimator. Storage and the command read it; users need not."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np

from pyro_wsgplvm.calibration.results import CrossValidation
from pyro_wsgplvm.estimators.channels import Channels
from pyro_wsgplvm.estimators.labels import Labels
from pyro_wsgplvm.predict.predictors import Predictor

if TYPE_CHECKING:
    from pyro_wsgplvm.inference.posterior import Posterior

AnyPredictor = TypeVar("AnyPredictor", bound=Predictor)
AnyTargets = TypeVar("AnyTargets", "Targets", "Classes")


@dataclass(frozen=True)
class Targets:
    """What the regressor knows about y."""

    names: list[Any]
    is_vector: bool
    labels: Labels
    cross_validation: CrossValidation | None  # in y's units; version 1 files have none


@dataclass(frozen=True)
class Classes:
    """What the classifier knows about y."""

    names: np.ndarray  # C
    log_prior: np.ndarray  # C
    cross_validation: CrossValidation | None  # files of versions 1 and 2 have none


@dataclass(frozen=True)
class ReferenceRows:
    """The N rows that an estimator was given to learn from, suspect ones too."""

    spectra: np.ndarray  # N x M after preprocessing, NaN where a channel is missing
    values: np.ndarray  # N x C in y's units, or one-hot classes; NaN where unknown
    conditions: np.ndarray  # N x K in their own units
    groups: np.ndarray | None  # N, numbered from 0, if the user gave any


@dataclass(frozen=True, eq=False)
class LazyPosterior:
    """The Pyro model behind one member of the ensemble. It needs torch, so it is made only when asked for."""

    make: Callable[[], "Posterior"]
    smooth: bool = False  # whether it has a wavelength kernel
    record: dict[str, Any] | None = None  # as it was stored, if it came from a file

    @cached_property
    def posterior(self) -> "Posterior":
        return self.make()


@dataclass(frozen=True)
class EstimatorState(Generic[AnyPredictor, AnyTargets]):
    """A predictor, and the way between it and the user's tables."""

    channels: Channels
    condition_names: list[Any]
    predictor: AnyPredictor
    targets: AnyTargets
    rows: ReferenceRows
    posteriors: list[LazyPosterior]  # one for each of the predictor's members
    adapted: bool = False  # whether the predictor has since been moved by other rows than these
