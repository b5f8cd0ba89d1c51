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
from pyro_wsgplvm.calibration.whitenings import white_noise
from pyro_wsgplvm.parallel import single_threaded
from pyro_wsgplvm.predict.ensemble import mean_response

FEWEST_FOR_REGRESSION = 8  # samples; with fewer, chance would choose among the GP regression's many forms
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
            return self._calibrate_mixtures(models, linear, regression, keep_first)

    def _calibrate_mixtures(
        self, models: list[FittedModel], linear: bool, regression: bool, keep_first: bool
    ) -> Calibration:
        training = self.sound
        mapped = self.screened.mapped
        candidates = [cross_validate(model, mapped) for model in models]
        candidates = [own for own in candidates if all(np.isfinite(part).all() for part in own.held_out)]
        fitted = None
        if linear or not candidates:
            if self._is_noise_limited:
                candidates.append(white_noise_candidate(training))
            else:
                candidates.append(linear_candidate(mapped))
                if regression and training.num_groups >= FEWEST_FOR_REGRESSION:
                    fitted = fit_regression(training)
        optimism = self._optimism(candidates[-1])
        return calibrate_mixtures(self.screened, candidates, fitted, optimism, keep_first)

    def _optimism(self, last: Candidate) -> np.ndarray | float:
        """Return the factor, or one for each target, by which cross-validated MSEs fall short of new ones.

        The same rows chose the ridges, the filters and the ensemble weights, which matters if they are few.
        Where noise limits there is next to nothing to choose, but the ``last`` member's few errors may be
        smaller by chance than the noise allows.
        """
        training = self.sound
        if not self._is_noise_limited:
            return 1 + OPTIMISM_SAMPLES / max(training.num_groups, FEWEST_FOR_REGRESSION)
        if last.model is not None:
            return 1.0
        by_noise = np.square(mean_response([last.member])) @ white_noise(training)
        losses = training.losses(last.held_out.weights).min(0)
        return np.maximum(by_noise[: len(losses)] / losses, 1)
