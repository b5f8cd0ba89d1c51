"""The results of a fit, in the user's terms."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import pyro
import torch
from torch import Tensor

from pyro_wsgplvm.arrays import ArrayLike, probability, whole_number
from pyro_wsgplvm.gp.bound import InducingPosterior, data_term
from pyro_wsgplvm.gp.statistics import RowMoments
from pyro_wsgplvm.inference import diagnostics, new_rows, summaries
from pyro_wsgplvm.inference.export import Export
from pyro_wsgplvm.inference.frozen import fitted_process, fitted_rows, solver_of
from pyro_wsgplvm.inference.optimisation.objective import bound_of
from pyro_wsgplvm.inference.row_solver import RowSolver
from pyro_wsgplvm.model.effects import copy_of_store, isolated, stored_parameters
from pyro_wsgplvm.model.guide import WSGPLVMGuide
from pyro_wsgplvm.model.wsgplvm import WSGPLVM, Prior
from pyro_wsgplvm.parallel import exclusive


def _array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().numpy().copy()


class Posterior:
    """A snapshot of a model and its guide, which later training does not change. Arrays are NumPy's.

    The spreads are variational ones. They hold where the model is true, and are too narrow on real
    spectra: ``WSGPLVMRegressor`` calibrates its intervals.

    Attributes:
        model: The fitted copy of the model.
        guide: Its guide.
        elbo: The bound, at the learned q(u) if the guide has one.
        history: After ``fit``, the ``elbo`` and ``seconds`` by ``restart``, ``step`` and ``stage``.
        restarts: After ``fit``, each restart's ``elbo``, whether it ``converged``, and the root mean square
            ``weight_distance`` of its unknown weights from the best restart's.
    """

    def __init__(self, model: WSGPLVM, guide: WSGPLVMGuide) -> None:
        if not isinstance(guide, WSGPLVMGuide) or guide.model is not model:
            raise ValueError(
                "guide must be the WSGPLVMGuide that was made for this model. For others, use Predictive."
            )
        self.guide = copy.deepcopy(guide)
        self.model = self.guide.model
        self.history: pd.DataFrame | None = None
        self.restarts: pd.DataFrame | None = None
        self._restart_distance = np.full(len(model.weights), np.nan)
        self._store = _own_parameters(self.guide)
        with self._running(), torch.no_grad():
            self._rows, process = fitted_rows(self.guide), fitted_process(self.guide)
            collapsed = WSGPLVMGuide.__new__(WSGPLVMGuide)
            vars(collapsed).update(vars(self.guide), _modules=self.guide._modules | {"inducing": None})
            self.elbo = bound_of(collapsed)
            if self.guide.inducing is None:
                inducing = self.guide.optimal_inducing(process)
            else:
                inducing = _detached(self.guide.inducing())
                statistics = self.guide.statistics(process)
                self.elbo += float(data_term(process, statistics, inducing) - data_term(process, statistics))
        self._solver: RowSolver = solver_of(process, inducing, self._rows)

    @classmethod
    def _of_parts(
        cls,
        guide: WSGPLVMGuide,
        store: dict[str, Any],
        rows: RowMoments,
        inducing: InducingPosterior,
        anchors: Tensor,
        elbo: float,
    ) -> "Posterior":
        """From stored values, none of which is computed again."""
        self = cls.__new__(cls)
        self.guide, self.model, self.elbo, self.history, self.restarts = guide, guide.model, elbo, None, None
        self._store, self._rows, self._restart_distance = store, rows, np.full(len(rows.weight_mean), np.nan)
        with self._running():
            self._solver = RowSolver(fitted_process(guide), inducing, anchors)
        return self

    @contextmanager
    def _running(self, seed: int = 0) -> Iterator[None]:
        """For running the model or guide, with the fitted values of any ``pyro.param`` in the priors."""
        with exclusive(self.model.spectra.numel()), isolated(copy_of_store(self._store), seed):
            yield

    def __repr__(self) -> str:
        rows, components = self.model.weights.shape
        sizes = f"{rows} rows, {components} components, {self.model.latent_dim} latents"
        return f"Posterior({sizes}, elbo={self.elbo:.1f})"

    @property
    def weights(self) -> np.ndarray:
        """N x C means, or class probabilities. Known entries are as given."""
        return _array(self._rows.weight_mean)

    @property
    def weights_std(self) -> np.ndarray:
        """N x C standard deviations, 0 for known entries."""
        second = self._rows.weight_second.diagonal(dim1=1, dim2=2)
        return _array(
            (second - self._rows.weight_mean.square()).clamp_min(0).sqrt() * self.model.weights.isnan()
        )

    def weights_interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends (N x C) of equal-tailed intervals."""
        with self._running(), torch.no_grad():
            return summaries.equal_tails(self.guide.distributions()["r"], probability("level", level))

    @property
    def latents(self) -> np.ndarray:
        """N x A means. Latents are identified only up to their signs and order."""
        return _array(self._rows.latent_mean[:, : self.model.latent_dim])

    @property
    def latents_std(self) -> np.ndarray:
        """N x A standard deviations."""
        return _array(self._rows.latent_variance[:, : self.model.latent_dim].sqrt())

    @property
    def conditions(self) -> np.ndarray:
        """N x K logged conditions in their own units, with estimates where none was logged."""
        standard = _array(self._rows.latent_mean[:, self.model.latent_dim :])
        return self.model.condition_centre + self.model.condition_spread * standard

    @property
    def noise(self) -> float:
        """The standard deviation of the noise."""
        return float(self._solver.process.noise)

    @property
    def parameters(self) -> dict[str, np.ndarray]:
        """By name: the noise, the kernels' parameters, the priors' own, and the medians of their sites."""
        with self._running(), torch.no_grad():
            stored = {name: pyro.param(name) for name in self._store["params"]}
            values = stored | self.guide.extras.medians() | self.guide.hyperparameters()
        return {name: _array(value) for name, value in values.items()}

    @cached_property
    def relevance(self) -> np.ndarray:
        """How fast the spectra change along the A latents and then the K conditions, the most being 1.

        Under the prior this is the inverse lengthscale. It is measured on the fitted signals, for any kernel.
        """
        return _array(summaries.relevance(self._solver))

    @cached_property
    def latent_dependence(self) -> float:
        """The cross-validated R^2 of predicting the latents' effect from the weights alone.

        Near 0 is good. Above about 0.5 the latents have absorbed the composition, and the pure signals
        at typical latents are not those of pure samples.
        """
        return summaries.latent_dependence(self._solver, self.model.latent_dim)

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
                conditions, the signals are averaged over the rows.
            wavelengths: Where to evaluate them, by default at the data's. Not for independent channels.
            conditions: K, or n x K, in their own units. By default their means, as the latents' is 0.
        """
        if latents is None and conditions is None:
            summaries.warn_of_dependence(self.latent_dependence)
            inputs = self._solver.split(self._solver.anchors)[1]
            return summaries.average_signals(self._solver, inputs, wavelengths)
        inputs = summaries.kernel_inputs(self.model, latents, conditions)
        return summaries.pure_signals(self._solver, inputs, wavelengths)

    def reconstruct(self, rows: ArrayLike | None = None) -> np.ndarray:
        """The fitted spectra of all rows (N x M) or of some, at the means of their weights and latents."""
        values = torch.cat([self._rows.weight_mean, self._rows.latent_mean], 1)
        return _array(self._solver.reconstruct(values if rows is None else values[np.array(rows)]))

    def predict(
        self,
        spectra: ArrayLike,
        weights: ArrayLike | None = None,
        *,
        conditions: ArrayLike | None = None,
        weight_prior: Prior | None = None,
        latent_prior: Prior | None = None,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> new_rows.NewRows:
        """Infer new rows without refitting. Each row's result is the same in any batch.

        Args:
            spectra: n x M, or an image ... x M, NaN for a missing channel. It may be memory-mapped.
            weights: Any known weights, NaN elsewhere.
            conditions: Any logged conditions, NaN elsewhere.
            weight_prior: In place of the model's, and needed if that has a batch of the fitted rows. The
                sites of a callable that share a name with the fitted prior's take their posterior medians.
            latent_prior: The same for the latents.
            n_jobs: Chunks of rows to run at once, through joblib.
            progress: Whether to show a bar on standard error.
        """
        with self._running():
            problem = new_rows.Problem.of(
                self.guide, self._solver, spectra, weights, conditions, weight_prior, latent_prior
            )
        return problem.solve(n_jobs, progress)

    def diagnose(self, draws: int = 1000, *, seed: int = 0) -> pd.DataFrame:
        """A line for each row. R-hat and effective sample sizes say nothing of a variational fit.

        Columns:
            residual: The root mean square misfit, in units of the noise. About 1 is good.
            predictive_p: The chance that a spectrum drawn from the fit lies further from it than the
                measured one does. Near 0, the model does not explain that spectrum.
            pareto_k: Of the importance ratios of the row's weights and latents. Above 0.7, q is too narrow
                or misplaced for that row. NaN if the row has no continuous unknown.
            restart_distance: The most by which another restart differs in any of the row's weights. NaN
                unless two or more finished.
        """
        with self._running(whole_number("seed", seed, 0)):
            checks = diagnostics.row_checks(
                self.guide, self._solver, self.reconstruct(), whole_number("draws", draws, 100)
            )
        return pd.DataFrame(checks | {"restart_distance": self._restart_distance}, self.model.names.samples)

    def to_arviz(
        self,
        draws: int = 400,
        *,
        prior: bool = True,
        posterior_predictive: bool = True,
        log_likelihood: bool = True,
        coords: Mapping[str, Any] | None = None,
        dims: Mapping[str, Sequence[str]] | None = None,
        seed: int = 0,
    ) -> Any:
        """Independent draws, as one chain: an ``InferenceData`` in ArviZ 0.23, a ``DataTree`` in 1.x.

        The variables are the sites ``r``, ``h``, ``conditions`` and ``y``, and those of the priors.

        Args:
            draws: How many.
            prior: Whether to add draws from the prior, which ignore the known weights.
            posterior_predictive: Whether to add replicated spectra. They are large: draws x N x M.
            log_likelihood: Whether to add that of each row. Do not use it for ``az.loo``, which is wrong
                for a model with unknowns in every row.
            coords: Labels for further dimensions, such as a prior's plate, which is a dimension by its name.
            dims: The names of the dimensions of the priors' own sites.
            seed: The same seed gives the same draws.
        """
        with self._running(whole_number("seed", seed, 0)):
            export = Export(self.guide, self._solver, whole_number("draws", draws, 1))
            return export.build(prior, posterior_predictive, log_likelihood, coords or {}, dims or {})

    def resume(self, *, collapsed: bool = True) -> tuple[WSGPLVM, WSGPLVMGuide]:
        """A copy of the fitted model and guide to train further, or to hand to ``Predictive``.

        With ``collapsed=False`` the guide learns q(u), from its present optimum. The fitted values of
        any ``pyro.param`` in the priors are put in Pyro's store, where the priors read them.
        """
        guide = copy.deepcopy(self.guide)
        if collapsed:
            guide.inducing = None
        elif guide.inducing is None:
            with self._running():
                guide.learn_inducing()
        pyro.get_param_store().set_state(copy_of_store(self._store))
        return guide.model, guide

    def save(self, path: str | PathLike[str]) -> None:
        """Write one file, without pickle, for ``pyro_wsgplvm.load``. It contains the fitted spectra."""
        from pyro_wsgplvm import storage

        storage.save(self, path)


def _detached(q: InducingPosterior) -> InducingPosterior:
    return replace(q, **{name: part.detach().clone() for name, part in vars(q).items() if part is not None})


def _own_parameters(guide: WSGPLVMGuide) -> dict[str, Any]:
    """The part of Pyro's store that this model's priors and this guide read."""
    with exclusive(0), isolated(), torch.no_grad():
        with pyro.poutine.trace(param_only=True) as capture:
            guide.model.signals()
            guide.model.priors()
            guide.distributions()
        store = stored_parameters()
    return {part: {n: v for n, v in values.items() if n in capture.trace} for part, values in store.items()}
