"""The one way from labelled rows to a predictor: cross-validate, weigh, and measure the errors."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import stats

from pyro_wsgplvm.calibration.classes import calibrate_classes
from pyro_wsgplvm.calibration.errors import weight_errors
from pyro_wsgplvm.calibration.gaps import validated_filler
from pyro_wsgplvm.calibration.latent_models import cross_validate
from pyro_wsgplvm.calibration.library import calibrate_library
from pyro_wsgplvm.calibration.limits import Q_POWER, T2_POWER, limit_of
from pyro_wsgplvm.calibration.linear import Candidate, MappedSpectra, linear_candidate
from pyro_wsgplvm.calibration.regression import FittedRegression, fit_regression
from pyro_wsgplvm.calibration.results import Calibration, CrossValidation
from pyro_wsgplvm.calibration.screening import Screened, screen
from pyro_wsgplvm.calibration.signals import FittedModel
from pyro_wsgplvm.calibration.training import Task, Training
from pyro_wsgplvm.calibration.weighting import WEIGHTING, ensemble_weights, for_all_weights
from pyro_wsgplvm.parallel import single_threaded
from pyro_wsgplvm.predict.ensemble import Average, Ensemble, mean_response
from pyro_wsgplvm.predict.predictors import MixturePredictor

NOISE_LEVEL = 0.999  # of the test that the channels' own noise explains the linear model's errors
FEWEST_CHANNELS_FOR_NOISE = 30  # with fewer, that noise cannot be told from what the channels share
LATENTS_PAY_BELOW = 0.8  # of the loss of a curved GP regression over that of a linear one
FEWEST_FOR_REGRESSION = 8  # rows; with fewer, chance would choose among the GP regression's many forms
OPTIMISM_SAMPLES = 12.0  # at which the choices made on the cross-validated errors halve their square
SMALLEST_WEIGHT = 0.08  # a model with latents that has less for every target is not worth its time
BEYOND_Q_LIMIT = 0.1  # the power of Q over its limit by which errors grow further


class Pipeline:
    """Screens labelled rows. Fit any Pyro models to the ``sound`` ones, and hand those to ``calibrate``."""

    def __init__(self, training: Training) -> None:
        with single_threaded():
            self.screened = screen(training)

    @property
    def sound(self) -> Training:
        """The rows that the models learn from."""
        return self.screened.sound

    @cached_property
    def is_noise_limited(self) -> bool:
        """Whether the linear model of the plain spectra errs by no more than their noise would make it.

        No filter or curve can then do much better, and one that seems to has been lucky.
        """
        if self.sound.spectra.shape[1] < FEWEST_CHANNELS_FOR_NOISE:
            return False
        plain = min(self.screened.mapped[:2], key=lambda own: own.least_loss)
        ratios = plain.at_choices(plain.held_out_losses) / (plain.at_choices(plain.noise_losses) + 1e-300)
        count = self.sound.num_groups
        return bool(np.exp(np.log(ratios).mean()) < stats.chi2.ppf(NOISE_LEVEL, count) / count)

    @cached_property
    def _whitenings(self) -> list[MappedSpectra]:
        if not self.is_noise_limited:
            return self.screened.mapped
        # Noise in the spectra already acts as a ridge, and the evidence would ask for a second one.
        return [replace(own, evidence_losses=own.held_out_losses) for own in self.screened.mapped[:2]]

    @cached_property
    def _regression(self) -> FittedRegression | None:
        if len(self.sound) < FEWEST_FOR_REGRESSION or self.is_noise_limited:
            return None
        with single_threaded():
            return fit_regression(self.sound)

    @property
    def latents_may_pay(self) -> bool:
        """Whether the spectra bend with the weights, as a GP regression finds far sooner than a Pyro fit."""
        return self._regression is not None and self._regression.curvature_gain < LATENTS_PAY_BELOW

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
            candidates = [cross_validate(model, self._whitenings) for model in models]
            candidates = [own for own in candidates if all(np.isfinite(part).all() for part in own.held_out)]
            if linear or not candidates:
                candidates.append(linear_candidate(self._whitenings))
            return self._average(candidates, self._regression if linear and regression else None, keep_first)

    def _average(
        self, candidates: list[Candidate], fitted: FittedRegression | None, keep_first: bool
    ) -> Calibration:
        """Weigh the members by their cross-validated errors, and calibrate their average."""
        training = self.sound
        losses = [self._losses_of(own) for own in candidates]
        if fitted is not None:
            losses.append(training.losses(fitted.regression.average(fitted.held_out)))
        weights = ensemble_weights(np.array(losses), WEIGHTING.loss_power * WEIGHTING.member_power)
        # The linear model is nearly free, and it is the one that a spectrum unlike the others falls back on.
        kept = [
            number
            for number, own in enumerate(candidates)
            if own.model is None or weights[number].max() >= SMALLEST_WEIGHT or (keep_first and not number)
        ] or [int(weights.mean(1).argmax())]
        weights = for_all_weights(
            np.vstack([weights[kept], weights[len(candidates) :]]), training.weights.shape[1]
        )
        weights /= weights.sum(0)
        candidates = [candidates[number] for number in kept]
        members = [
            replace(own.member, ensemble_weights=row) for own, row in zip(candidates, weights, strict=False)
        ]
        answers = [own.held_out for own in candidates]
        ensemble = Ensemble(members, WEIGHTING)
        if fitted is not None:
            ensemble = replace(ensemble, regression=replace(fitted.regression, ensemble_weights=weights[-1]))
            answers.append(ensemble.regression_answers(fitted.held_out, answers))

        held_out = ensemble.average(answers)
        optimism = 1 + (OPTIMISM_SAMPLES / max(training.num_groups, FEWEST_FOR_REGRESSION)) ** 2
        if self.is_noise_limited:
            optimism = 1.0
        best = min(self._whitenings, key=lambda own: own.least_loss)
        predictor = MixturePredictor(
            seen=training.seen,
            q_limit=limit_of(held_out.q, Q_POWER, training.num_groups),
            t2_limit=limit_of(held_out.t2, T2_POWER, training.num_groups),
            errors=weight_errors(
                training, held_out, np.maximum(optimism, best.at_choices(best.noise_floor_ratio))
            ),
            ensemble=ensemble,
            filler=validated_filler(training.spectra, training.missing, training.folds),
            response=mean_response(ensemble.everyone)[: len(training.support)],
            beyond_limit_power=BEYOND_Q_LIMIT,
        )
        return Calibration(
            predictor, [own.model for own in candidates], _table(self.screened, predictor, held_out)
        )

    def _losses_of(self, candidate: Candidate) -> np.ndarray:
        """Return the squared errors (T) to expect of this member alone on new rows."""
        average = Ensemble([candidate.member], WEIGHTING).average([candidate.held_out])
        return self.sound.losses(average.weights)


def _table(screened: Screened, predictor: MixturePredictor, held_out: Average) -> CrossValidation:
    """Return each labelled row's prediction without it, and the standard deviation of that.

    The kept rows were cross-validated. The others were never fitted, so they are predicted as new rows.
    """
    everything = screened.everything
    suspect = ~screened.kept
    predicted = np.empty_like(everything.labels)
    std = np.empty_like(everything.labels)
    predicted[~suspect] = held_out.weights[:, : predicted.shape[1]]
    std[~suspect] = predictor.errors.size.std(held_out)
    q, t2 = np.empty((2, len(everything)))
    q[~suspect] = held_out.q
    t2[~suspect] = held_out.t2
    if suspect.any():
        spectra = everything.with_all_channels(everything.measured[suspect])
        found = predictor.predict(spectra, everything.known.rows(np.flatnonzero(suspect)))
        predicted[suspect] = found.weights
        std[suspect] = found.std
        q[suspect] = found.q
        t2[suspect] = found.t2
    influence = np.zeros(len(everything))
    influence[screened.kept] = screened.sound.emphasis
    return CrossValidation(
        everything.positions,
        everything.groups,
        everything.labels,
        predicted,
        std,
        screened.reasons,
        influence,
        q,
        t2,
    )
