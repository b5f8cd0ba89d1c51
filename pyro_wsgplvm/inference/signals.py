"""A fit's signals averaged over its rows, with all that makes them uncertain, and joint draws of them."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from pyro_wsgplvm.arrays import ArrayLike, thinned, to_array
from pyro_wsgplvm.gp.signals import draw_signal_deviations
from pyro_wsgplvm.gp.wavelengths import interpolated
from pyro_wsgplvm.inference import summaries
from pyro_wsgplvm.inference.discrepancy import Discrepancy, rays
from pyro_wsgplvm.inference.state import Draws, FitState
from pyro_wsgplvm.memory import require_memory
from pyro_wsgplvm.model.frozen import FrozenModel

REGRESSED_ROWS = 400  # that the discrepancy is found from; the cost grows as the cube
SITE_DRAWS = 100  # of an exact law's sites, which give the spread that they cause to a fourteenth
DRAWS_AT_ONCE = 32  # each holds a draw of all the loadings
CONFLICT = 4.0  # root mean square standard deviations between a fitted signal and its library spectrum


class AverageSignals:
    """The noiseless spectra at S compositions, averaged over the fitted rows' latents and conditions.

    Args:
        state: The fit.
        weights: S x C. The identity gives the pure signals.
        frozen: In place of the fit's own.
    """

    def __init__(self, state: FitState, weights: np.ndarray, frozen: FrozenModel | None = None) -> None:
        self.state = state
        self.weights = weights
        self.frozen = frozen or state.frozen
        space = self.frozen.space
        anchors = thinned(space.anchors, summaries.AVERAGED_ROWS)
        self.inputs = anchors[:, space.num_components :][:, : space.num_free_inputs]
        self.discrepancy = Discrepancy.none(len(weights), len(self.frozen.seen))
        # A learned q(u) may obey a user's factor on u, which a regression of its residuals would undo.
        if state.allows_discrepancy and state.guide.collapsed:
            residuals, fitted_weights = self._residuals()
            points, reach = rays(fitted_weights, weights)
            signals = self._average_designs(points) @ self.frozen.loadings
            self.discrepancy = Discrepancy.of(residuals, fitted_weights, points).beyond_the_edges(
                signals, reach
            )

    def moments(self, wavelengths: ArrayLike | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the variance (S x M), at the data's channels or at other wavelengths."""
        means, variances = summaries.spectra_at(self.frozen, self.weights, self.inputs, wavelengths)
        added = np.stack([self.discrepancy.mean, self.discrepancy.variance + self._variance_from_sites()])
        locations = summaries.locations_of(self.frozen, wavelengths)
        if locations is not None:
            channels = self.frozen.process.wavelength.locations
            added = to_array(interpolated(channels.new_tensor(added), channels, locations))
        return self._allowed(means.mean(0) + added[0]), variances.mean(0) + added[1]

    @torch.no_grad()
    def draw(self, count: int, sites: Draws | None = None) -> np.ndarray:
        """Return joint draws (count x S x M) with those moments. Call it inside ``state.running``.

        ``sites`` are the draws of the priors' own sites to go with, if any have been made.
        """
        numbers = 4 * count * len(self.weights) * len(self.frozen.seen)
        require_memory(numbers, f"{count:,} draws of the signals", "Ask for fewer.")
        rng = np.random.default_rng(int(torch.randint(2**31, ())))
        design = self._average_designs(self.weights)
        draws = self.discrepancy.draw_deviations(count, rng)
        draws += design @ self.frozen.loadings + self.discrepancy.mean
        for block in np.array_split(np.arange(count), -(-count // DRAWS_AT_ONCE)):
            draws[block] += self._draw_deviations(
                self.inputs[rng.integers(len(self.inputs), size=len(block))]
            )
        extras = self.state.guide.extras
        for number in range(count if self._follows_sites else 0):
            own = extras.draw() if sites is None else {at.name: sites[at.name][number] for at in extras.sites}
            draws[number] += design @ self._change_of_loadings(own)
        return self._allowed(draws)

    def _draw_deviations(self, inputs: np.ndarray) -> np.ndarray:
        """Return a draw of the Gaussian process around its mean (k x S x M) at each of k free inputs."""
        frozen = self.frozen
        values = frozen.inducing.loc.new_tensor(np.stack([self._values(self.weights, own) for own in inputs]))
        r, h = values.tensor_split([self.weights.shape[1]], 2)
        return to_array(draw_signal_deviations(frozen.process, frozen.inducing, r, h))

    def _allowed(self, spectra: np.ndarray) -> np.ndarray:
        return spectra.clip(0) if self.frozen.process.nonnegative else spectra

    def _values(self, weights: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Return v (n x P) for n x C weights, and the kernel's free inputs for each or for all."""
        inputs = np.broadcast_to(inputs, (len(weights), inputs.shape[-1]))
        return self.frozen.space.with_interactions(np.hstack([weights, inputs]))

    def _average_designs(self, weights: np.ndarray, conditions: np.ndarray | None = None) -> np.ndarray:
        """Return z (n x D), averaged over the rows' latents, and over their conditions unless given."""
        space = self.frozen.space
        total = np.zeros((len(weights), len(self.frozen.loadings)))
        for inputs in self.inputs:
            if conditions is not None:
                inputs = np.hstack([np.tile(inputs[: space.latent_dim], (len(weights), 1)), conditions])
            total += space.design(self._values(weights, inputs))
        return total / len(self.inputs)

    def _residuals(self) -> tuple[np.ndarray, np.ndarray]:
        """Return what the signals at average latents leave of some fitted rows (n x M), and their weights."""
        state = self.state
        space = self.frozen.space
        rows = np.arange(len(state.values)) if state.fitted_rows is None else state.fitted_rows.cpu().numpy()
        rows = thinned(rows, REGRESSED_ROWS)
        values = state.values[rows]
        weights, inputs = np.hsplit(values, [space.num_components])
        spectra = to_array(state.guide.model.spectra[rows])
        spectra = np.where(np.isnan(spectra), self.frozen.reconstruct(values), spectra)
        designs = self._average_designs(weights, inputs[:, space.latent_dim : space.num_free_inputs])
        return spectra - designs @ self.frozen.loadings, weights

    @property
    def _follows_sites(self) -> bool:
        """Whether the weights, and so the signals, depend on the uncertain sites of an exact law."""
        guide = self.state.guide
        return guide.model.has_exact_weights and guide.collapsed and bool(guide.extras.sites)

    def _change_of_loadings(self, sites: dict[str, Tensor]) -> np.ndarray:
        """Return how the loadings (D x M) at these values of the sites differ from those at the medians."""
        inducing = self.state.guide.optimal_inducing(self.frozen.process, None, sites)
        return replace(self.frozen, inducing=inducing).loadings - self.frozen.loadings

    @torch.no_grad()
    def _variance_from_sites(self) -> np.ndarray | float:
        if not self._follows_sites:
            return 0.0
        design = self._average_designs(self.weights)
        with self.state.running():
            draws = [self.state.guide.extras.draw() for _ in range(SITE_DRAWS)]
            return np.mean([np.square(design @ self._change_of_loadings(sites)) for sites in draws], 0)


def library_conflict(state: FitState) -> str | None:
    """Say which library spectrum the fitted signals contradict at every brightness, if any."""
    model = state.guide.model
    prior = model.signal_prior
    if prior is None or prior.mean is None:
        return None
    mean, variance = AverageSignals(state, np.eye(len(prior.mean))).moments()
    misfits = np.sqrt(prior.misfits(mean, variance) / mean.shape[1])
    worst = int(np.nanargmax(misfits))
    if misfits[worst] < CONFLICT:
        return None
    return (
        f"The fitted signal of component {model.names.components[worst]!r} differs from its library spectrum "
        f"by {misfits[worst]:.3g} times what std allows. Check the library's wavelengths and the order of "
        "its rows, or raise std."
    )
