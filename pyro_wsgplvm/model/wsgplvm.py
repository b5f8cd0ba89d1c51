"""The Weighted-Sum GPLVM as a Pyro model."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.poutine.runtime import get_mask
from torch import Tensor, nn
from torch.distributions import Distribution

from pyro_wsgplvm.arrays import ArrayLike, aligned_rows, as_matrix, column_names, whole_number
from pyro_wsgplvm.model import arguments, data, start
from pyro_wsgplvm.model.effects import announce, integrating, isolated
from pyro_wsgplvm.model.known import RowPrior
from pyro_wsgplvm.model.likelihood import IntegratedSpectra, Spectra
from pyro_wsgplvm.model.signals import KERNEL_LISTS, SignalPrior, require_room
from pyro_wsgplvm.model.supports import as_row_prior, kind_of

Prior = Distribution | Callable[[], Distribution]
ROW_SITES = ("h", "conditions", "r")


class WSGPLVM(nn.Module):
    """y_ij = sum_c r_ic f_c(h_i, lambda_j) + noise, with a Gaussian process prior on each pure signal f_c.

    The sample sites are ``u`` (whitened inducing values), and in the plate ``rows``: ``h`` (N x A
    latents, absent if A = 0), ``conditions`` (if given), ``r`` (N x C weights, known entries fixed)
    and ``y``. Parameters live in the module, in float64, and not in Pyro's global store.
    See Odgers et al., "Weighted-Sum of Gaussian Process Latent Variable Models", AISTATS 2025.

    Args:
        spectra: N x M, NaN for a missing channel.
        weights: N x C, NaN where unknown. A row may be partly known.
        wavelengths: M, or M x D locations. None makes the channels independent.
        latent_dim: A, the number of unlogged conditions. Spare ones switch themselves off. 0 is
            classical least squares, and real spectra often need about 5.
        conditions: N x K logged conditions such as temperature, in any units, NaN where not logged.
            They are further inputs of the latent kernel, after the A latents.
        interactions: Make the weights inputs of the latent kernel too, after the conditions, so that
            each signal may depend on the composition. Of two components only the first is used.
        num_latent_inducing: By default 2 + 2 (A + K) and at least 6, or one for every 20 rows if that is
            more, up to 10 (A + K) or 50. Too many let the latents memorise the rows.
        num_wavelength_inducing: By default enough to follow the spectra to their noise, at most 256.
        latent_inducing: Starting inducing points, in place of their number.
        wavelength_inducing: Fixed inducing wavelengths, in place of their number.
        weight_prior: A distribution over a row's weights, shared or with batch shape (N,), or a Pyro
            callable without arguments that returns one. The default, Dirichlet(1), finds all
            mixtures equally likely. If the lab expects fractions m, give or take s, use
            Dirichlet(m * (m[0] * (1 - m[0]) / s[0] ** 2 - 1)). Concentrations below 1 say that most
            components are absent. Use OneHotCategorical for classes, and LogNormal or Gamma for
            amounts that need not sum to one.
        latent_prior: The same for a row's latents. Standard normal by default.
        noise_prior: A prior for the noise's standard deviation, which is otherwise optimised.
        kernel_priors: Priors by parameter name, such as ``{"latent_lengthscale": LogNormal(1, 1)}``.
        latent_kernel: A ``pyro.contrib.gp`` kernel, a callable like one, or a list with one for each
            component. It is copied. An ARD RBF by default.
        wavelength_kernel: The same over wavelengths, in their units.
        static: Add a constant to the latent kernel, so that each signal is a fixed part plus a varying one.
        jitter: Added to the latent kernel at the inducing points, relative to its variance.
    """

    spectra: Tensor
    weights: Tensor
    conditions: Tensor  # standardised

    def __init__(
        self,
        spectra: ArrayLike,
        weights: ArrayLike,
        *,
        wavelengths: ArrayLike | None = None,
        latent_dim: int = 2,
        conditions: ArrayLike | None = None,
        interactions: bool = False,
        num_latent_inducing: int | None = None,
        num_wavelength_inducing: int | None = None,
        latent_inducing: ArrayLike | None = None,
        wavelength_inducing: ArrayLike | None = None,
        weight_prior: Prior | None = None,
        latent_prior: Prior | None = None,
        noise_prior: Prior | None = None,
        kernel_priors: Mapping[str, Prior] | None = None,
        latent_kernel: Any = None,
        wavelength_kernel: Any = None,
        static: bool = False,
        jitter: float = 1e-6,
    ) -> None:
        super().__init__()
        self.latent_dim = whole_number("latent_dim", latent_dim, 0)
        self.weight_prior, self.latent_prior = weight_prior, latent_prior
        self._read_data(spectra, weights, conditions)
        self.interactions = arguments.flag("interactions", interactions)
        self.interaction_centre, self.interaction_spread = data.interaction_scale(self.weights, interactions)
        inputs = self.latent_dim + self.conditions.shape[1] + len(self.interaction_centre)
        arguments.refuse_unused(self.latent_dim, "latent_dim is 0", latent_prior=latent_prior)
        arguments.refuse_unused(
            inputs, "latent_dim is 0", latent_kernel=latent_kernel, latent_inducing=latent_inducing
        )
        arguments.refuse_unused(
            wavelengths is not None,
            "wavelengths is None",
            wavelength_kernel=wavelength_kernel,
            wavelength_inducing=wavelength_inducing,
        )
        arguments.warn_unused(inputs, "latent_dim is 0", num_latent_inducing=num_latent_inducing)
        arguments.warn_unused(
            wavelengths is not None, "wavelengths is None", num_wavelength_inducing=num_wavelength_inducing
        )
        latent_count = arguments.inducing_count("latent", num_latent_inducing, latent_inducing)
        latent_count = latent_count or start.latent_inducing_size(len(self.spectra), inputs)
        wavelength_count = arguments.inducing_count(
            "wavelength", num_wavelength_inducing, wavelength_inducing
        )
        channels = self.spectra.shape[1]
        locations = torch.from_numpy(
            np.zeros((channels, 0)) if wavelengths is None else data.check_wavelengths(wavelengths, channels)
        )
        if wavelengths is not None:
            wavelength_count = wavelength_count or start.wavelength_grid_size(self.spectra, locations)
        dense = isinstance(wavelength_kernel, KERNEL_LISTS)
        require_room(self.weights.shape[1], latent_count if inputs else 1, wavelength_count, channels, dense)

        logged = torch.cat([self.conditions, self.interaction_inputs(self.weights)], 1)
        self.start = start.linear_start(self.spectra, self.weights, logged, self.latent_dim)
        if latent_inducing is None:
            points = self.kernel_inputs(self.start.latents, self.conditions.nan_to_num(), self.start.weights)
            latent_inducing = start.latent_inducing_points(points, latent_count) if inputs else None
        if wavelength_inducing is None and wavelengths is not None:
            wavelength_inducing = start.wavelength_grid(locations, wavelength_count)
        self.signals = SignalPrior(
            self.start,
            latent_inducing=arguments.inducing_points("latent_inducing", latent_inducing, inputs),
            locations=locations,
            wavelength_inducing=arguments.inducing_points(
                "wavelength_inducing", wavelength_inducing, locations.shape[1]
            ),
            latent_kernel=latent_kernel,
            wavelength_kernel=wavelength_kernel,
            static=static,
            jitter=arguments.jitter(jitter),
        )
        for name, prior in arguments.hyperpriors(noise_prior, kernel_priors).items():
            self.signals.hyperparameters.set_prior(name, prior)
        with isolated():
            self.signals.hyperparameters.check_priors()
        self._add_imputed_channels()

    def _read_data(self, spectra: ArrayLike, weights: ArrayLike, conditions: ArrayLike | None) -> None:
        y = data.check_spectra(spectra)
        r = as_matrix("weights", aligned_rows("weights", weights, spectra), rows=len(y), column_ok=True)
        logged = np.zeros((len(y), 0))
        if conditions is not None:
            logged = as_matrix(
                "conditions", aligned_rows("conditions", conditions, spectra), rows=len(y), column_ok=True
            )
        self.names = data.Names(
            data.sample_names(spectra, weights),
            column_names(weights, r.shape[1]),
            column_names(spectra, y.shape[1]),
            column_names(conditions, logged.shape[1]),
        )
        self.condition_centre, self.condition_spread = data.condition_scale(logged)
        logged = (logged - self.condition_centre) / self.condition_spread
        for name, values in {"spectra": y, "weights": r, "conditions": logged}.items():
            self.register_buffer(name, torch.from_numpy(values), persistent=False)
        with isolated():
            priors = self.priors()
        if "h" in priors and kind_of(priors["h"]) != "real":
            raise ValueError("latent_prior must allow every real value, because q(h) is normal.")
        self.weights = data.check_weights(self.weights, priors["r"])
        data.check_identified(self.weights, self.names.components)

    def _add_imputed_channels(self) -> None:
        """The means of q(missing y), which keep the bound in its fast form. Like Z, they are variational."""
        rows, channels = self.spectra.isnan().nonzero().T
        self.imputed_unit = self.start.residual_variance**0.5
        typical = start.thinned(self.spectra).nanmean(0).nan_to_num()
        self.imputed = nn.Parameter(typical[channels] / self.imputed_unit, requires_grad=len(rows) > 0)

    def interaction_inputs(self, weights: Tensor) -> Tensor:
        """Standardise the T weights that the latent kernel sees: from ... x C to ... x T."""
        centre = weights.new_tensor(self.interaction_centre)
        spread = weights.new_tensor(self.interaction_spread)
        return (weights[..., : len(centre)] - centre) / spread

    def kernel_inputs(self, latents: Tensor, conditions: Tensor, weights: Tensor) -> Tensor:
        """Join latents, standardised conditions and weights into the kernel's input, ... x (A + K + T)."""
        parts = [latents, conditions, self.interaction_inputs(weights)]
        batch = torch.broadcast_shapes(*(part.shape[:-1] for part in parts))
        return torch.cat([part.expand(*batch, -1) for part in parts], -1)

    def given(self, site: str) -> Tensor:
        """The known entries of a site with a value for each row, NaN elsewhere."""
        if site == "h":
            return self.spectra.new_full((1, 1), torch.nan).expand(len(self.spectra), self.latent_dim)
        return self.weights if site == "r" else self.conditions

    def priors(self) -> dict[str, Distribution]:
        """The prior of each such site. This runs any sample statements in the user's callables."""
        chosen = {"h": self.latent_prior, "conditions": None, "r": self.weight_prior}
        return {site: self._prior(site, prior) for site, prior in chosen.items() if self.given(site).shape[1]}

    def _prior(self, site: str, prior: Prior | None) -> Distribution:
        like = self.given(site)
        if prior is None:
            ones = like.new_ones(like.shape[1])
            if site == "r":
                return dist.Dirichlet(ones, validate_args=False)
            return dist.Independent(dist.Normal(0 * ones, ones, validate_args=False), 1, validate_args=False)
        prior = prior() if callable(prior) and not isinstance(prior, Distribution) else prior
        return as_row_prior("weight_prior" if site == "r" else "latent_prior", prior, like)

    def plate(self, rows: Tensor | None, subsample_size: int | None) -> tuple[Any, Tensor | None]:
        """The plate over rows, and their index, which is None for all of them."""
        if rows is not None and subsample_size is not None:
            raise ValueError("Give rows or subsample_size, not both.")
        index = None if rows is None else arguments.row_index(rows, self.spectra)
        size = len(self.spectra if index is None else index)
        plate = pyro.plate(
            "rows", size, subsample_size=subsample_size, dim=-1, device=str(self.spectra.device)
        )
        return plate, plate.indices if len(plate.indices) < size else index

    def forward(
        self, *, subsample_size: int | None = None, rows: Tensor | None = None, observe: bool = True
    ) -> dict[str, Tensor]:
        """Run the generative story, and return the sites' values for use in a ``pyro.factor``.

        Args:
            subsample_size: Use a minibatch, scaled up to all rows. Not for ``CollapsedELBO``.
            rows: Use these rows alone (positions or a mask), as if there were no others.
            observe: False draws new spectra, as ``Predictive`` should for predictive checks.
        """
        announce("wsgplvm", self)
        process = self.signals()
        priors = self.priors()
        zeros = self.spectra.new_zeros(process.inducing_shape)
        values = {"u": pyro.sample("u", dist.Normal(zeros, 1.0, validate_args=False).to_event(2))}
        plate, index = self.plate(rows, subsample_size)
        keep = slice(None) if index is None else index
        with plate:
            for site, prior in priors.items():
                given, minibatch = self.given(site), index is not None and rows is None
                prior = RowPrior(prior, given[keep], index, all_given=given, minibatch=minibatch)
                values[site] = pyro.sample(site, prior)
            spectra = self.spectra[keep]
            observed = spectra if observe else None
            if integrating():
                likelihood = IntegratedSpectra(self, process, spectra, self.imputed_channels(index), values)
                return values | {"y": pyro.sample("y", likelihood, obs=observed)}
            likelihood = Spectra(process, values["u"], *self._inputs(values, keep), spectra.shape[:1])
            values["y"] = pyro.sample("y", likelihood, obs=observed)
            if observe and get_mask() is not False:
                pyro.factor("trace_correction", likelihood.trace_correction(values["y"]))
        return values

    def _inputs(self, values: dict[str, Tensor], keep: Tensor | slice) -> tuple[Tensor, Tensor]:
        """The weights and the latent kernel's inputs, with known entries as given whatever the guide drew."""
        parts = []
        for site in ROW_SITES:
            given = self.given(site)[keep]
            parts.append(torch.where(given.isnan(), values.get(site, given), given))
        h, conditions, r = parts
        return r, self.kernel_inputs(h, conditions, r)

    def imputed_channels(self, index: Tensor | None) -> Tensor | None:
        """The values that stand in for the NaNs of these rows, in reading order."""
        if not len(self.imputed):
            return None
        if index is None:
            return self.imputed * self.imputed_unit
        everywhere = torch.zeros_like(self.spectra).masked_scatter(self.spectra.isnan(), self.imputed)
        return everywhere[index][self.spectra[index].isnan()] * self.imputed_unit

    def __deepcopy__(self, memo: dict[int, Any]) -> "WSGPLVM":
        """Copies have their own parameters, and share the data, which never change."""
        for shared in (self.spectra, self.names, self.start):
            memo.setdefault(id(shared), shared)
        duplicate = memo[id(self)] = object.__new__(type(self))
        vars(duplicate).update(copy.deepcopy(vars(self), memo))
        return duplicate
