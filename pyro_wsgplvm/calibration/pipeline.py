"""The one way from labelled rows to a predictor: cross-validate, weigh, and measure the errors."""

from functools import cached_property

import numpy as np

from pyro_wsgplvm.calibration.classes import calibrate_classes
from pyro_wsgplvm.calibration.latent_models import cross_validate
from pyro_wsgplvm.calibration.library import calibrate_library
from pyro_wsgplvm.calibration.linear import Candidate, MappedSpectra, linear_candidate
from pyro_wsgplvm.calibration.linearity import is_noise_limited, signals_vary
from pyro_wsgplvm.calibration.mixtures import calibrate_mixtures
from pyro_wsgplvm.calibration.regression import fit_regression
from pyro_wsgplvm.calibration.results import Calibration
from pyro_wsgplvm.calibration.screening import screen
from pyro_wsgplvm.calibration.signals import FittedModel
from pyro_wsgplvm.calibration.training import Task, Training
from pyro_wsgplvm.calibration.white_noise import white_noise_candidate
from pyro_wsgplvm.parallel import single_threaded

FEWEST_FOR_REGRESSION = 8  # rows; with fewer, chance would choose among the GP regression's many forms
OPTIMISM_SAMPLES = 12.0  # with this many, new squared errors are twice the cross-validated ones


class Pipeline:
    """Screens labelled rows. Fit any Pyro models to the ``sound`` ones, and hand those to ``calibrate``."""

    def __init__(self, training: Training) -> None:
        with single_threaded():
            self.screened = screen(training)

    @property
    def sound(self) -> Training:
        """The rows that the models learn from."""
        return self.screened.sound

    @property
    def _unfiltered(self) -> list[MappedSpectra]:
        """The spectra as they are, and noise-scaled."""
        return self.screened.mapped[:2]

    @cached_property
    def latents_may_pay(self) -> bool:
        """Whether the signals seem to vary, as a linear fit shows far sooner than a Pyro fit."""
        with single_threaded():
            return signals_vary(self._unfiltered[-1])

    @cached_property
    def _is_noise_limited(self) -> bool:
        best = min(self._unfiltered, key=lambda own: own.least_loss)
        return is_noise_limited(best) and not self.latents_may_pay

    def calibrate(
        self,
        models: list[FittedModel],
        *,
        linear: bool = True,
        regression: bool = True,
        keep_first: bool = False,
    ) -> Calibration:
        """Cross-validate the models, average them, and measure the errors of the average.

        Args:
            models: Fitted to the sound rows.
            linear: Whether mixtures get the linear model as a member too. It needs no Pyro fit.
            regression: Whether they get the GP regression, beside the linear model.
            keep_first: Whether the first model stays, and stays first, however small its ensemble weight.
        """
        with single_threaded():
            if self.sound.task is Task.CLASSES:
                return calibrate_classes(self.screened, models)
            if self.sound.task is Task.LIBRARY:
                return calibrate_library(self.screened, models)
            candidates = [cross_validate(model, self.screened.mapped) for model in models]
            candidates = [own for own in candidates if all(np.isfinite(part).all() for part in own.held_out)]
            if linear or not candidates:
                candidates.append(self._linear())
            fitted = None
            if (
                linear
                and regression
                and len(self.sound) >= FEWEST_FOR_REGRESSION
                and not self._is_noise_limited
            ):
                fitted = fit_regression(self.sound)
            return calibrate_mixtures(self.screened, candidates, fitted, self._optimism(), keep_first)

    def _linear(self) -> Candidate:
        return (
            white_noise_candidate(self.sound)
            if self._is_noise_limited
            else linear_candidate(self.screened.mapped)
        )

    def _optimism(self) -> float:
        """Return the factor by which cross-validated squared errors fall short of new ones.

        The same rows chose the ridges, the filters and the ensemble weights, which matters if they are few.
        """
        if self._is_noise_limited:  # then there was next to nothing to choose
            return 1.0
        return 1 + (OPTIMISM_SAMPLES / max(self.sound.num_groups, FEWEST_FOR_REGRESSION)) ** 2
