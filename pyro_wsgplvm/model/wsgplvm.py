"""The Weighted-Sum GPLVM as a Pyro model. ``WSGPLVM.forward`` tells the generative story."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pyro
import torch
from pyro.poutine.runtime import get_mask
from torch import Tensor
from torch.distributions import Distribution

from pyro_wsgplvm.arrays import ArrayLike, column_names, thinned, whole_number
from pyro_wsgplvm.axes import check_wavelengths
from pyro_wsgplvm.gp.process import Process
from pyro_wsgplvm.model.bound.prepared import PreparedSpectra
from pyro_wsgplvm.model.handlers.effects import integrating, isolated, uninterrupted
from pyro_wsgplvm.model.handlers.parameters import AnnouncedModule
from pyro_wsgplvm.model.inputs import arguments, data, labels
from pyro_wsgplvm.model.likelihood import IntegratedSpectra, Spectra
from pyro_wsgplvm.model.priors.default_priors import flat_dirichlet, standard_normal
from pyro_wsgplvm.model.priors.known import HonourFixedValues, RowPrior
from pyro_wsgplvm.model.priors.latent_units import prior_moments
from pyro_wsgplvm.model.priors.supports import as_row_prior, exact_value, kind_of
from pyro_wsgplvm.model.signals.layout import SignalOptions
from pyro_wsgplvm.model.signals.library import negativity_penalty
from pyro_wsgplvm.model.start import linear as start
from pyro_wsgplvm.model.start.gap_filling import LowRankFiller
from pyro_wsgplvm.model.start.library import starting_brightness
from pyro_wsgplvm.model.start.weights import (
    follows_the_rows,
    labelled_components,
    start_weights,
    telling_labels,
)
from pyro_wsgplvm.signal_prior import SignalPrior

Prior = Distribution | Callable[[], Distribution]
ROW_SITES = ("h", "conditions", "r")


class WSGPLVM(AnnouncedModule):
    """y_ij = sum_c r_ic f_c(h_i, lambda_j) + noise, with a Gaussian process prior on each pure signal f_c.

    The sample sites are ``u`` (whitened inducing values), and in the plate ``rows``: ``h`` (N x A
    latents, absent if A = 0), ``conditions`` (if given), ``r`` (N x C weights, known entries fixed),
    ``labels`` (with ``weights_std``) and ``y``. Parameters live in the module, in float64.
    See Odgers et al., "Weighted-Sum of Gaussian Process Latent Variable Models", AISTATS 2025.

    Args:
        spectra: N x M, NaN for a missing channel.
        weights: N x C, NaN where unknown. A row may be partly known. All may be NaN if ``signal_prior``
            or ``weight_prior`` tells the components apart.
        wavelengths: M, or M x D locations, along which the signals are smooth. None makes the channels
            independent.
        latent_dim: A, the number of unlogged conditions. Spare ones switch themselves off. 0 is
            classical least squares, and real spectra often need about 5.
        conditions: N x K logged conditions such as temperature, in any units, NaN where not logged.
            They are further inputs of the latent kernel, after the A latents.
        interactions: Make the weights inputs of the latent kernel too, after the conditions, so that
            each signal may depend on the composition. Of two components only the first is used.
        noise_scale: The standard deviation of each channel's noise (M), in any unit, as from repeated
            scans. The parameter ``noise`` is then the learned factor on it.
        weights_std: The standard deviation of the laboratory's error in the known weights: a number, one
            for each component, or N x C, with 0 for an exact weight. The true weights are then inferred.
        name: Keep the parameters of the model and its guide in Pyro's store too, under this name, for
            checkpoints and learning rates by name. A new model starts from what the store holds.
        num_latent_inducing: For Q inputs of the latent kernel, by default 2 + 2 Q and at least 6, or one
            for every 20 rows if that is more, up to 10 Q or 50. Too many let the latents memorise the rows.
        num_wavelength_inducing: By default enough to follow the spectra's outline, and a white term in
            the wavelength kernel keeps their finer detail. Choosing a number, ``wavelength_inducing`` or
            ``wavelength_kernel`` leaves that term out.
        latent_inducing: Starting inducing points, in place of their number.
        wavelength_inducing: Fixed inducing wavelengths, in place of their number.
        weight_prior: A distribution over a row's weights, shared or with batch shape (N,), or a Pyro
            callable without arguments that returns one. The default, Dirichlet(1), finds all
            mixtures equally likely. If the lab expects fractions m, give or take s, use
            Dirichlet(m * (m[0] * (1 - m[0]) / s[0] ** 2 - 1)). Concentrations below 1 say that most
            components are absent. Use OneHotCategorical for classes, and LogNormal or Gamma for
            amounts that need not sum to one. A ``Delta`` of N x C weights is an exact law, such as a
            rate law whose rates the callable samples.
        signal_prior: A ``SignalPrior``: library spectra for some or all components, and non-negativity.
            It implies ``static``. The parameter ``brightness`` is the factor on each library spectrum.
        latent_prior: The same for a row's latents. Standard normal by default.
        noise_prior: A prior for the noise's standard deviation, which is otherwise optimised.
        kernel_priors: Priors by parameter name, such as ``{"latent_lengthscale": LogNormal(1, 1)}``.
        latent_kernel: A ``pyro.contrib.gp`` kernel, a callable like one, or a list with one for each
            component. It is copied. An ARD RBF by default.
        wavelength_kernel: The same over wavelengths, in their units.
        static: Add a constant to the latent kernel, so that each signal is a fixed part plus a varying one.
        jitter: Added to the latent kernel at the inducing points, relative to its variance.
    """

    default_prefix = "wsgplvm"
    spectra: Tensor  # N x M
    weights: Tensor  # N x C labels, NaN where unknown
    weights_std: Tensor | None  # N x C, 0 where a weight is exact or unknown
    conditions: Tensor  # N x K, standardised
    has_labels: bool  # whether every component occurs in some label that says more than the prior
    has_exact_weights: bool  # whether the weight prior is a Delta
    starting_sites: dict[str, Tensor]  # values for the weight prior's sites, if the spectra gave any
    doubt: str | None  # why the components may not be identified, of which ``fit`` warns

    @uninterrupted
    def __init__(
        self,
        spectra: ArrayLike,
        weights: ArrayLike,
        *,
        wavelengths: ArrayLike | None = None,
        latent_dim: int = 2,
        conditions: ArrayLike | None = None,
        interactions: bool = False,
        noise_scale: ArrayLike | None = None,
        weights_std: ArrayLike | None = None,
        name: str | None = None,
        num_latent_inducing: int | None = None,
        num_wavelength_inducing: int | None = None,
        latent_inducing: ArrayLike | None = None,
        wavelength_inducing: ArrayLike | None = None,
        weight_prior: Prior | None = None,
        signal_prior: SignalPrior | None = None,
        latent_prior: Prior | None = None,
        noise_prior: Prior | None = None,
        kernel_priors: Mapping[str, Prior] | None = None,
        latent_kernel: Any = None,
        wavelength_kernel: Any = None,
        static: bool = False,
        jitter: float = 1e-6,
    ) -> None:
        super().__init__()
        self.name = arguments.store_name(name)
        self.latent_dim = whole_number("latent_dim", latent_dim, 0)
        self.interactions = arguments.flag("interactions", interactions)
        self.weight_prior = weight_prior
        self.latent_prior = latent_prior
        arguments.refuse_unused(self.latent_dim, "latent_dim is 0", latent_prior=latent_prior)
        self._read_tables(spectra, weights, conditions)
        if wavelengths is not None:
            check_wavelengths(wavelengths, len(self.names.channels), spectra)
        self.signal_prior = data.check_signal_prior(signal_prior, self.spectra, self.names, wavelengths)
        self._check_labels(weights_std, spectra)
        options = SignalOptions(
            wavelengths=wavelengths,
            noise_scale=data.check_noise_scale(noise_scale, self.names.channels),
            num_latent_inducing=num_latent_inducing,
            num_wavelength_inducing=num_wavelength_inducing,
            latent_inducing=latent_inducing,
            wavelength_inducing=wavelength_inducing,
            latent_kernel=latent_kernel,
            wavelength_kernel=wavelength_kernel,
            static=static,
            signal_prior=self.signal_prior,
            jitter=arguments.jitter(jitter),
        )
        self._build_signals(options)
        for parameter, prior in arguments.hyperpriors(noise_prior, kernel_priors).items():
            self.signals.hyperparameters.set_prior(parameter, prior)
        self.signals.hyperparameters.check_priors()
        self.synchronise(starting=True)

    def forward(
        self, *, subsample_size: int | None = None, rows: Tensor | None = None, observe: bool = True
    ) -> dict[str, Tensor]:
        """Run the generative story, and return the sites' values for use in a ``pyro.factor``.

        Args:
            subsample_size: Use a minibatch, scaled up to all rows. Not for ``CollapsedELBO``.
            rows: Use these rows alone (positions or a mask), as if there were no others.
            observe: False draws new spectra, as ``Predictive`` should for predictive checks.
        """
        self.announce()
        process = self.signals(precise=integrating())  # the kernels and the noise
        plate, index = self.plate(rows, subsample_size)
        priors = self.row_priors(index, minibatch=index is not None and rows is None)
        values = {}
        # The pure signals, as their whitened values at the inducing points: the paper's u is
        # chol(K_VV) times these. The signals f themselves are integrated out, and have no site.
        values["u"] = pyro.sample("u", standard_normal(process.inducing_shape, self.spectra))
        with plate, HonourFixedValues():
            if "h" in priors:
                # The conditions that nobody logged, which change the pure signals.
                values["h"] = pyro.sample("h", priors["h"])
            if "conditions" in priors:
                # The logged conditions, which are unknown only where the log has a gap.
                values["conditions"] = pyro.sample("conditions", priors["conditions"])
            # How much of each component the sample holds. Known weights keep their values.
            values["r"] = pyro.sample("r", priors["r"], obs=self._lawful_weights(priors["r"].base, index))
            if self.weights_std is not None:
                # What the laboratory measured for those weights.
                measurement = self._measurement(priors["r"], values["r"], index)
                pyro.sample("labels", measurement, obs=_take(self.weights, index))
            # The spectra: the weighted sum of the pure signals under those conditions, plus noise.
            spectra = _take(self.spectra, index)
            likelihood = self._likelihood(process, priors, values, spectra, index)
            values["y"] = pyro.sample("y", likelihood, obs=spectra if observe else None)
            if observe and isinstance(likelihood, Spectra) and get_mask() is not False:
                # The price of describing the signals by inducing points alone.
                pyro.factor("trace_correction", likelihood.trace_correction(values["y"]))
        if process.nonnegative and isinstance(likelihood, Spectra):
            # Signals below zero are penalised. CollapsedELBO constrains their mean instead.
            wall = negativity_penalty(process, values["u"], likelihood.r, likelihood.h, len(self.spectra))
            pyro.factor("nonnegative", wall)
        return values

    @property
    def store_prefix(self) -> str | None:
        return self.name

    @property
    def noise_scale(self) -> Tensor | None:
        """Each channel's noise up to a factor (M), or None if all are alike."""
        return self.signals.noise_scale

    def given(self, site: str) -> Tensor:
        """Return the exactly known entries of ``h``, ``conditions`` or ``r`` in all N rows, NaN elsewhere."""
        if site == "h":
            return self.spectra.new_full((), torch.nan).expand(self.spectra.shape[0], self.latent_dim)
        if site != "r":
            return self.conditions
        if self.weights_std is None:
            return self.weights
        return self.weights.masked_fill(self.weights_std > 0, torch.nan)

    def priors(self) -> dict[str, Distribution]:
        """Return the priors of ``h``, ``conditions`` and ``r``, for those sites that the model has.

        This runs any sample statements in users' callables.
        """
        priors: dict[str, Distribution] = {}
        if self.latent_prior is not None:
            priors["h"] = as_row_prior("latent_prior", _called(self.latent_prior), self.given("h"))
        elif self.latent_dim:
            priors["h"] = standard_normal((self.latent_dim,), self.spectra)
        if self.conditions.shape[1]:
            priors["conditions"] = standard_normal(self.conditions.shape[1:], self.spectra)
        if self.weight_prior is not None:
            priors["r"] = as_row_prior("weight_prior", _called(self.weight_prior), self.weights)
        else:
            priors["r"] = flat_dirichlet(self.weights.shape[1], self.weights)
        return priors

    def plate(self, rows: Tensor | None, subsample_size: int | None) -> tuple[Any, Tensor | None]:
        """Return the plate over rows, and their index, which is None for all of them."""
        if rows is not None and subsample_size is not None:
            raise ValueError("Give rows or subsample_size, not both.")
        index = None if rows is None else arguments.row_index(rows, self.spectra)
        size = len(self.spectra if index is None else index)
        device = str(self.spectra.device)
        plate = pyro.plate("rows", size, subsample_size=subsample_size, dim=-1, device=device)
        return plate, plate.indices if plate.subsample_size < size else index

    def interaction_inputs(self, weights: Tensor) -> Tensor:
        """Standardise the T weights that the latent kernel sees: from ... x C to ... x T."""
        centre = weights.new_tensor(self.interaction_centre)
        spread = weights.new_tensor(self.interaction_spread)
        return (weights[..., : len(self.interaction_centre)] - centre) / spread

    def kernel_inputs(self, latents: Tensor, conditions: Tensor, weights: Tensor) -> Tensor:
        """Join latents, standardised conditions and weights into the kernel's input, ... x (A + K + T)."""
        parts = [latents, conditions]
        if self.interactions:
            parts.append(self.interaction_inputs(weights))
        batch = np.broadcast_shapes(*(part.shape[:-1] for part in parts))  # torch's would import SymPy
        return torch.cat([part.expand(*batch, -1) for part in parts], -1)

    def row_priors(self, index: Tensor | None, *, minibatch: bool) -> dict[str, RowPrior]:
        """Return the priors of these rows, which keep the known entries."""
        priors = {}
        for site, prior in self.priors().items():
            given = self.given(site)
            priors[site] = RowPrior(prior, _take(given, index), index, all_given=given, minibatch=minibatch)
        return priors

    def _lawful_weights(self, prior: Distribution, index: Tensor | None) -> Tensor | None:
        """Return these rows' weights if their prior is an exact law, and else None."""
        exact = exact_value(prior) if self.has_exact_weights else None
        return None if exact is None else _take(exact.expand_as(self.weights), index)

    def _measurement(self, prior: RowPrior, r: Tensor, index: Tensor | None) -> labels.LabelErrors:
        """Return the distribution of these rows' labels, given their true weights."""
        assert self.weights_std is not None
        std = _take(self.weights_std, index)
        variance = labels.label_variances(_take(self.weights, index), std, fractions=prior.kind == "simplex")
        return labels.LabelErrors(r, variance)

    def _likelihood(
        self,
        process: Process,
        priors: dict[str, RowPrior],
        values: dict[str, Tensor],
        spectra: Tensor,
        index: Tensor | None,
    ) -> Spectra | IntegratedSpectra:
        """Return the distribution of these rows' spectra, or its stand-in under ``CollapsedELBO``."""
        if integrating():
            return IntegratedSpectra(self, process, spectra, index, dict(values))
        held = {site: prior.with_known_entries(values[site]) for site, prior in priors.items()}
        absent = spectra[:, :0]
        inputs = self.kernel_inputs(held.get("h", absent), held.get("conditions", absent), held["r"])
        return Spectra(process, values["u"], held["r"], inputs, spectra.shape[:1])

    def _read_tables(self, spectra: ArrayLike, weights: ArrayLike, conditions: ArrayLike | None) -> None:
        """Check the tables' shapes, and keep their values and names."""
        y = data.check_spectra(spectra)
        r = data.row_table("weights", weights, spectra, len(y))
        logged = np.zeros((len(y), 0))
        if conditions is not None:
            logged = data.row_table("conditions", conditions, spectra, len(y))
        self.names = data.Names(
            samples=data.sample_names(spectra, weights),
            components=column_names(weights, r.shape[1]),
            channels=column_names(spectra, y.shape[1]),
            conditions=column_names(conditions, logged.shape[1]),
        )
        self.condition_centre, self.condition_spread = data.condition_scale(logged)
        logged = (logged - self.condition_centre) / self.condition_spread
        for name, values in {"spectra": y, "weights": r, "conditions": logged}.items():
            self.register_buffer(name, torch.from_numpy(values), persistent=False)
        self.prepared = PreparedSpectra()

    def _check_labels(self, weights_std: ArrayLike | None, spectra: ArrayLike) -> None:
        """Check the priors, and the labels against them."""
        with isolated():
            priors = self.priors()
        self.has_exact_weights = exact_value(priors["r"]) is not None
        if "h" in priors and kind_of(priors["h"]) != "real":
            raise ValueError("latent_prior must allow every real value, because q(h) is normal.")
        std = None
        if weights_std is None:
            self.weights = data.check_weights(self.weights, priors["r"])
        else:
            weights_std = data.aligned_errors(weights_std, self.names.components, spectra)
            self.weights, std = labels.read_labels(self.weights, weights_std, priors["r"])
        self.register_buffer("weights_std", std, persistent=False)
        if self.has_exact_weights and not self.given("r").isnan().all():
            raise ValueError(
                "weight_prior is a Delta, which leaves no room for exact labels. Set weights to NaN, or "
                "give the labels' errors as weights_std."
            )
        if not follows_the_rows(priors["r"]):
            in_library = (self.signal_prior or SignalPrior()).in_library
            data.check_identified(self.weights, self.names.components, in_library)
        with isolated():
            telling = telling_labels(self.weights, std, priors["r"])
        self.has_labels = bool(labelled_components(telling).all())

    def _start_weights(self, spectra: Callable[[], Tensor]) -> Tensor:
        """Return the labels (N x C), completed where priors say more. ``spectra`` gives them without gaps."""
        self.starting_sites = {}
        self.doubt = None
        in_library = (self.signal_prior or SignalPrior()).in_library
        if self.has_labels and in_library.sum() < self.weights.shape[1]:
            return self.weights
        found = start_weights(
            spectra(), self.weights, lambda: self.priors()["r"], self.signal_prior, self.has_labels
        )
        self.starting_sites = found.sites
        self.doubt = found.doubt
        return torch.where(self.given("r").isnan(), found.weights, self.weights)

    def _build_signals(self, options: SignalOptions) -> None:
        """Lay out the inducing points, and start the signals' prior from a linear fit."""
        scaled = options.scale_by_noise(self.spectra)
        filler = LowRankFiller.of(scaled, thinned(scaled), rank=self.weights.shape[1] + self.latent_dim + 1)
        prior = self.signal_prior or SignalPrior()

        def without_gaps() -> Tensor:
            filled = torch.cat([filler.fill(block) for block in scaled.split(start.BLOCK_ROWS)])
            return filled / options.scale_by_noise(torch.ones_like(filled[:1]))

        weights = self._start_weights(without_gaps)
        self.interaction_centre, self.interaction_spread = data.interaction_scale(weights, self.interactions)
        known_inputs = torch.cat([self.conditions, self.interaction_inputs(weights)], 1)
        inputs = self.latent_dim + known_inputs.shape[1]
        layout = options.layout(
            self.spectra, self.weights.shape[1], inputs, self.prepared.blocks(self.spectra)
        )
        latent_moments = None if self.latent_prior is None else prior_moments(lambda: self.priors()["h"])
        self.start = start.linear_start(
            scaled, weights, known_inputs, self.latent_dim, filler, latent_moments
        )
        points = self.kernel_inputs(self.start.latents, self.conditions.nan_to_num(), self.start.weights)
        self.signals = options.build(layout, self.start, points)
        brightness = None
        if prior.mean is not None:
            brightness = starting_brightness(without_gaps(), self.start.weights, torch.tensor(prior.mean))
        self.signals.take_prior(prior, brightness)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        state_dict.pop(f"{prefix}imputed", None)  # a checkpoint may hold values for the gaps
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def __deepcopy__(self, memo: dict[int, Any]) -> "WSGPLVM":
        """Copies have their own parameters, and share the data, which never change."""
        for shared in (self.spectra, self.names, self.start):
            memo.setdefault(id(shared), shared)
        duplicate = object.__new__(type(self))
        memo[id(self)] = duplicate
        vars(duplicate).update(copy.deepcopy(self.__getstate__(), memo))
        return duplicate


def _take(table: Tensor, index: Tensor | None) -> Tensor:
    return table if index is None else table[index]


def _called(prior: Prior) -> Any:
    """Pyro's distributions are callable too, but calling one draws from it."""
    return prior() if callable(prior) and not isinstance(prior, Distribution) else prior
