"""The results of a fit, in the user's terms."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import pyro
import torch
from torch import Tensor

from pyro_wsgplvm.arrays import ArrayLike, probability, whole_number
from pyro_wsgplvm.inference import diagnostics, summaries
from pyro_wsgplvm.inference.calibrating import CannotCalibrate, calibrated_state, plan_calibration
from pyro_wsgplvm.inference.export import Export, Groups
from pyro_wsgplvm.inference.new_rows import NewRows, Problem
from pyro_wsgplvm.inference.priors.likelihood import SpectraLikelihood
from pyro_wsgplvm.inference.signals import AverageSignals
from pyro_wsgplvm.inference.state import FitState
from pyro_wsgplvm.model.guide import WSGPLVMGuide
from pyro_wsgplvm.model.handlers.borrowed import load_modules
from pyro_wsgplvm.model.handlers.effects import copy_of_store
from pyro_wsgplvm.model.wsgplvm import WSGPLVM, Prior
from pyro_wsgplvm.predict.predictors import WeightPredictor


def _array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().numpy().copy()


class Posterior:
    """A snapshot of a model and its guide, which later training does not change. Arrays are NumPy's.

    What ``fit`` returns by default is calibrated: its weights and intervals hold on real spectra.
    ``Posterior(model, guide)`` is the variational posterior itself, whose spreads hold where the model is
    true, and are far too narrow on real spectra. ``calibrate`` turns one into the other.

    Shapes: N rows, M channels, C components, A latents, K logged conditions.

    Attributes:
        model: The fitted copy of the model.
        guide: Its guide.
        elbo: The bound, at the learned q(u) if the guide has one. If calibrated, of the labelled rows alone.
        history: After ``fit``, the ``elbo`` and ``seconds`` by ``restart``, ``step`` and ``stage``.
        restarts: After ``fit``, each restart's ``elbo``, whether it ``converged``, and the root mean square
            ``weight_distance`` of its unknown weights from the best restart's, before calibration.
    """

    def __init__(self, model: WSGPLVM, guide: WSGPLVMGuide) -> None:
        if not isinstance(guide, WSGPLVMGuide) or guide.model is not model:
            raise ValueError(
                "guide must be the WSGPLVMGuide that was made for this model. For others, use Predictive."
            )
        self._hold(FitState.of(copy.deepcopy(guide)), None, None)

    def _hold(self, state: FitState, history: pd.DataFrame | None, restarts: pd.DataFrame | None) -> None:
        self.state = state
        self.guide = state.guide
        self.model = state.guide.model
        self.elbo = state.elbo
        self.history = history
        self.restarts = restarts

    @classmethod
    def from_state(
        cls, state: FitState, history: pd.DataFrame | None = None, restarts: pd.DataFrame | None = None
    ) -> "Posterior":
        """For the library's own use: wrap a state, none of which is computed again."""
        self = cls.__new__(cls)
        self._hold(state, history, restarts)
        return self

    def __repr__(self) -> str:
        rows, components = self.model.weights.shape
        sizes = f"{rows} rows, {components} components, {self.model.latent_dim} latents"
        return f"Posterior({sizes}, elbo={self.elbo:.1f}{', calibrated' if self.calibrated else ''})"

    @property
    def calibrated(self) -> bool:
        """Whether the errors were measured on held-out rows. If not, they are the variational ones."""
        return self.state.predictor is not None

    def calibrate(self, groups: ArrayLike | None = None) -> "Posterior":
        """Return the calibrated posterior of this fit, as ``fit`` would. This one stays as it is.

        The signals are found anew from the labelled rows alone, at the fitted kernels and latents. Folds
        of those rows choose the residual covariance and measure the errors. The unknown rows are then
        inferred against that, under the model's priors, without acting back on the signals.

        Args:
            groups: N labels that mark scans of one sample, which stay in one fold and share their errors.
                By default, labelled rows of the same composition are such scans.

        Raises:
            ValueError: If there are too few labelled rows for folds.
        """
        try:
            with self.state.running():
                plan = plan_calibration(self.model, groups)
        except CannotCalibrate as reason:
            raise ValueError(f"This posterior cannot be calibrated: {reason}.") from None
        if type(self.model).forward is not WSGPLVM.forward:
            warnings.warn(
                f"Calibration infers the unknown rows under the priors alone, without what "
                f"{type(self.model).__name__}.forward adds. Put that in a model around likelihood().",
                stacklevel=2,
            )
        plan.pipeline.screened.warn(self.model.names.samples, stacklevel=2)
        return Posterior.from_state(calibrated_state(self.state, plan), self.history, self.restarts)

    @property
    def cross_validation(self) -> pd.DataFrame | None:
        """Each labelled row as predicted without it, laid out as ``WSGPLVMRegressor.cross_validation_``.

        It is None for classes, and if the posterior is not calibrated.
        """
        found = self.state.cross_validation
        names = self.model.names
        predictor = self.state.predictor
        if found is None or not isinstance(predictor, WeightPredictor):
            return None
        return found.table(names.components, predictor.errors.support.nearest(found.predicted), names.samples)

    @property
    def unlabelled_replicates(self) -> np.ndarray:
        """The positions of the unknown rows whose differences within a group informed the calibration."""
        found = self.state.cross_validation
        return np.zeros(0, dtype=int) if found is None else found.unlabelled.copy()

    @property
    def weights(self) -> np.ndarray:
        """N x C means, or class probabilities. Known entries are as given."""
        return _array(self.state.moments.weight_mean)

    @property
    def weights_std(self) -> np.ndarray:
        """N x C standard deviations, 0 for known entries."""
        moments = self.state.moments
        variance = moments.weight_second.diagonal(dim1=1, dim2=2) - moments.weight_mean.square()
        return _array(variance.clamp_min(0).sqrt() * self.model.given("r").isnan())

    def weights_interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and upper ends (N x C) of equal-tailed intervals.

        A calibrated interval that nearly reaches a bound, such as 0, is extended to it: real samples are
        often exactly without a component.
        """
        level = probability("level", level)
        with self.state.running(), torch.no_grad():
            low, high = summaries.equal_tails(self.state.distributions()["r"], level)
            cut = self.state.cut
            if cut is not None:
                low[cut.rows.positions], high[cut.rows.positions] = cut.interval(level)
        return low, high

    @property
    def latents(self) -> np.ndarray:
        """N x A means. Latents are identified only up to their signs and order."""
        return _array(self.state.moments.latent_mean[:, : self.model.latent_dim])

    @property
    def latents_std(self) -> np.ndarray:
        """N x A standard deviations."""
        return _array(self.state.moments.latent_variance[:, : self.model.latent_dim].sqrt())

    @property
    def conditions(self) -> np.ndarray:
        """N x K logged conditions in their own units, with estimates where none was logged."""
        standard = _array(
            self.state.moments.latent_mean[:, self.model.latent_dim : self.state.frozen.space.num_free_inputs]
        )
        return self.model.condition_centre + self.model.condition_spread * standard

    @property
    def noise(self) -> float:
        """The standard deviation of the noise, or the factor on ``noise_scale`` if the model has one."""
        return float(self.state.frozen.process.noise)

    @property
    def parameters(self) -> dict[str, np.ndarray]:
        """By name: the noise, the kernels' parameters, the priors' own, and the medians of their sites."""
        with self.state.running(), torch.no_grad():
            stored = {name: pyro.param(name) for name in self.state.store["params"]}
            values = stored | self.guide.extras.medians() | self.guide.hyperparameters()
        return {name: _array(value) for name, value in values.items()}

    @cached_property
    def relevance(self) -> np.ndarray:
        """How fast the spectra change along the A latents and then the K conditions, the most being 1.

        Under the prior this is the inverse lengthscale. It is measured on the fitted signals, for any kernel.
        """
        return summaries.relevance(self.state.frozen)

    @cached_property
    def latent_dependence(self) -> float:
        """The cross-validated R^2 of predicting the latents' effect from the weights alone.

        Near 0 is good. Above about 0.5 the latents have absorbed the composition, and the pure signals
        at typical latents are not those of pure samples.
        """
        return summaries.latent_dependence(self.state.frozen)

    def pure_signals(
        self,
        latents: ArrayLike | None = None,
        wavelengths: ArrayLike | None = None,
        *,
        conditions: ArrayLike | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of each component's signal.

        Args:
            latents: One point (A) gives C x M arrays, and n x A gives n x C x M. Without latents or
                conditions, the signals are averaged over the rows. What follows the composition in the
                latents and the residuals is then carried out to the pure components, with its doubt.
            wavelengths: Where to evaluate them, by default at the data's. Not for independent channels.
            conditions: K, or n x K, in their own units. By default their means, as for the latents.
        """
        if latents is None and conditions is None:
            summaries.warn_of_dependence(self.latent_dependence)
            return self._pure.moments(wavelengths)
        inputs = summaries.free_inputs(self.model, latents, conditions)
        return summaries.pure_signals(self.state.frozen, inputs, wavelengths)

    def sample_pure_signals(self, draws: int = 400, *, seed: int = 0) -> np.ndarray:
        """Joint draws (draws x C x M) of the signals that ``pure_signals()`` summarises.

        They keep the correlation between channels and between components, so any function of them, such
        as a peak's area, has an interval. Under a nonnegative prior they are cut off at zero.
        """
        draws = whole_number("draws", draws, 1)
        with self.state.running(whole_number("seed", seed, 0)):
            return self._pure.draw(draws)

    @cached_property
    def _pure(self) -> AverageSignals:
        return AverageSignals(self.state, np.eye(self.model.weights.shape[1]))

    def reconstruct(self, rows: ArrayLike | None = None) -> np.ndarray:
        """The fitted spectra of all rows (N x M) or of some, at the means of their weights and latents."""
        values = self.state.values
        chosen = values if rows is None else values[np.array(rows)]
        spectra = self.state.frozen.reconstruct(chosen.reshape(-1, values.shape[1]))
        return spectra.reshape(*chosen.shape[:-1], spectra.shape[1])

    def predict(
        self,
        spectra: ArrayLike,
        weights: ArrayLike | None = None,
        *,
        conditions: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        weight_prior: Prior | None = None,
        latent_prior: Prior | None = None,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> NewRows:
        """Infer new rows without refitting. Without ``groups``, each row's result is the same in any batch.

        Args:
            spectra: n x M, or an image ... x M, NaN for a missing channel. It may be memory-mapped.
            weights: Any known weights, NaN elsewhere.
            conditions: Any logged conditions, NaN elsewhere.
            groups: n labels. Rows of one group are scans of one sample, and each gets their pooled weights.
                Only for a calibrated posterior.
            weight_prior: In place of the model's, and needed if that has a batch of the fitted rows. The
                sites of a callable that share a name with the fitted prior's take their posterior medians.
                It is averaged over any other site, for each row by itself.
            latent_prior: The same for the latents.
            n_jobs: Chunks of rows to run at once, through joblib.
            progress: Whether to show a bar on standard error.
        """
        priors = {"r": weight_prior, "h": latent_prior}
        return Problem.of(self.state, spectra, weights, conditions, groups, priors).solve(n_jobs, progress)

    def likelihood(
        self,
        spectra: ArrayLike,
        groups: ArrayLike | None = None,
        *,
        conditions: ArrayLike | None = None,
        latent_prior: Prior | None = None,
    ) -> SpectraLikelihood:
        """Return new spectra as a likelihood of their weights, to ``observe`` in a Pyro model of your own.

        The model's weight prior plays no part in it. The posterior must be calibrated.

        Args:
            spectra: n x M, NaN for a missing channel.
            groups: n labels that mark scans of one sample, which share most of their error.
            conditions: Any logged conditions, NaN elsewhere.
            latent_prior: As in ``predict``.
        """
        return Problem.of(self.state, spectra, None, conditions, groups, {"h": latent_prior}).likelihood()

    def diagnose(self, draws: int = 1000, *, seed: int = 0) -> pd.DataFrame:
        """A line for each row. R-hat and effective sample sizes say nothing of a variational fit.

        Columns:
            residual: The root mean square misfit, in units of the noise. About 1 is good.
            predictive_p: The chance that a spectrum drawn from the fit lies further from it than the
                measured one does. Near 0, the model does not explain that spectrum.
            pareto_k: Of the importance ratios of the row's weights and latents. Above 0.7, q is too narrow
                or misplaced for that row. NaN if the row has no continuous unknown. For the unknown rows
                of a calibrated posterior, it is of the ratios by which the weight prior entered.
            restart_distance: The most by which another restart differs in any of the row's weights. NaN
                unless two or more finished.
        """
        draws = whole_number("draws", draws, 100)
        with self.state.running(whole_number("seed", seed, 0)):
            checks = diagnostics.row_checks(self.state, draws)
        return pd.DataFrame(
            checks | {"restart_distance": self.state.restart_distance}, self.model.names.samples
        )

    def to_arviz(
        self,
        draws: int = 400,
        *,
        prior: bool = True,
        posterior_predictive: bool = True,
        log_likelihood: bool = True,
        prior_predictive: bool | None = None,
        coords: Mapping[str, Any] | None = None,
        dims: Mapping[str, Sequence[str]] | None = None,
        seed: int = 0,
    ) -> Any:
        """Independent draws, as one chain: an ``InferenceData`` in ArviZ 0.23, a ``DataTree`` in 1.x.

        The variables are the sites ``r``, ``h``, ``conditions`` and ``y``, those of the priors, and
        ``pure_signals`` as from ``sample_pure_signals``.

        Args:
            draws: How many.
            prior: Whether to add draws from the prior, which ignore the known weights.
            posterior_predictive: Whether to add replicated spectra. They are large: draws x N x M.
            log_likelihood: Whether to add that of each row. Do not use it for ``az.loo``, which is wrong
                for a model with unknowns in every row.
            prior_predictive: Whether to add spectra drawn from the prior, at the fitted hyperparameters
                unless those have priors. By default, if both ``prior`` and ``posterior_predictive`` are true.
            coords: Labels for further dimensions, such as a prior's plate, which is a dimension by its name.
            dims: The names of the dimensions of the priors' own sites.
            seed: The same seed gives the same draws.
        """
        if prior_predictive is None:
            prior_predictive = prior and posterior_predictive
        wanted = Groups(prior, prior_predictive, posterior_predictive, log_likelihood)
        export = Export(self.state, whole_number("draws", draws, 1), whole_number("seed", seed, 0))
        return export.build(wanted, coords or {}, dims or {})

    def resume(self, *, collapsed: bool = True) -> tuple[WSGPLVM, WSGPLVMGuide]:
        """A copy of the fitted model and guide to train further, or to hand to ``Predictive``.

        With ``collapsed=False`` the guide learns q(u), from its present optimum. The fitted values of
        any ``pyro.param`` in the priors are put in Pyro's store, where the priors read them. The copies
        know nothing of calibration: their unknown rows start at its answer, and training is joint.
        """
        guide = copy.deepcopy(self.guide)
        if collapsed:
            guide.inducing = None
        elif guide.inducing is None:
            with self.state.running():
                guide.learn_inducing()
        pyro.get_param_store().set_state(copy_of_store(self.state.store))
        load_modules(guide.model.priors)
        return guide.model, guide

    def save(self, path: str | PathLike[str]) -> None:
        """Write one file, without pickle, for ``pyro_wsgplvm.load``. It contains the fitted spectra."""
        from pyro_wsgplvm import storage

        storage.save(self, path)
