"""Choose what tells the components apart, and start the unknown weights from it.

Labels come first, then a weight prior that differs from row to row, then a library of every component.
Failing those, the weights start from the spectra alone.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from pyro_wsgplvm.arrays import thinned, to_array
from pyro_wsgplvm.model.handlers.effects import isolated
from pyro_wsgplvm.model.priors.latent_units import PRIOR_DRAWS, median_and_spread
from pyro_wsgplvm.model.priors.supports import exact_value, kind_of
from pyro_wsgplvm.model.start.blind import blind_start
from pyro_wsgplvm.model.start.blind_subspace import axes_above_noise, principal_axes
from pyro_wsgplvm.model.start.library import in_known_order, weights_from_library
from pyro_wsgplvm.model.start.prior_sites import SiteStart, mean_weights, search_sites
from pyro_wsgplvm.signal_prior import SignalPrior

INDEPENDENT = 1e-4  # of the largest singular value of the prior's mean weights, for the least one


class WeightStart(NamedTuple):
    """Starting weights that do not come from the labels alone."""

    weights: Tensor  # N x C
    sites: dict[str, Tensor]  # starting values for the sample sites of the weight prior
    doubt: str | None = None  # why the data and the priors may not identify the components


def telling_labels(labels: Tensor, labels_std: Tensor | None, prior: Distribution) -> Tensor:
    """Return N x C labels, with NaN for those whose errors are wider than the prior. Call it isolated."""
    if labels_std is None:
        return labels
    _, spread = median_and_spread(prior.sample((PRIOR_DRAWS,)))
    return labels.masked_fill(labels_std > spread, torch.nan)


def labelled_components(labels: Tensor) -> Tensor:
    """Return whether each of the C components occurs in some label."""
    return labels.nan_to_num().bool().any(0)


def follows_the_rows(prior: Distribution) -> bool:
    """Whether a weight prior has a batch of the rows."""
    return prior.batch_shape.numel() > 1


def start_weights(
    spectra: Tensor,
    labels: Tensor,
    program: Callable[[], Distribution],
    signal_prior: SignalPrior | None,
    has_labels: bool,
) -> WeightStart:
    """Return weights for all rows from the priors, or from the spectra.

    Args:
        spectra: N x M, without gaps.
        labels: N x C, NaN where unknown.
        program: Returns the weight prior.
        signal_prior: Matched to the data.
        has_labels: Whether the labels say more than the weight prior, for every component.
    """
    with isolated():
        prior = program()
        typical = mean_weights(prior).detach().reshape(-1, labels.shape[1]).mean(0)
        found = None
        if follows_the_rows(prior) and not has_labels:
            found = search_sites(program, spectra, signal_prior)
    library = None
    if signal_prior is not None and signal_prior.mean is not None:
        library = spectra.new_tensor(signal_prior.mean)
    in_library = torch.zeros_like(typical, dtype=torch.bool) if library is None else ~library[:, 0].isnan()

    if found is not None and (_are_separated(found.weights, signal_prior) or exact_value(prior) is not None):
        return WeightStart(found.weights, found.values, doubt_of_sites(found, signal_prior))
    fractions = kind_of(prior) in ("simplex", "one_hot")
    if library is not None and in_library.all():
        return WeightStart(weights_from_library(spectra, library, labels, typical, fractions=fractions), {})
    if labelled_components(labels).all():  # vague ones, but better than none
        return WeightStart(labels, {})
    blind = _blind_weights(spectra, labels.shape[1], signal_prior, fractions=fractions)
    weights = in_known_order(blind, spectra, library, labels)
    unnamed = ~(in_library | labelled_components(labels))
    return WeightStart(weights, {}, _BOUNDS_ALONE if unnamed.any() else None)


def _blind_weights(spectra: Tensor, count: int, prior: SignalPrior | None, *, fractions: bool) -> Tensor:
    """Return N x C fractions from the spectra alone, or amounts, which take in each spectrum's brightness."""
    values = to_array(spectra)
    demixing = blind_start(values, count, prior).demixing
    found = demixing.fractions(values) if fractions else demixing.amounts(values).clip(0)
    return spectra.new_tensor(found)


_BOUNDS_ALONE = (
    "Some components have no label, no library spectrum and no weight prior that differs between rows. "
    "Only the spread of the mixtures separates them, so their order is arbitrary, and other weights and "
    "signals fit as well unless some rows are nearly pure. Give labels, a signal_prior or a rate law."
)
_DEPENDENT_WEIGHTS = (
    "The weights that weight_prior gives are linearly dependent, so the spectra cannot separate all the "
    "signals. Leave out a component, or give library spectra in a signal_prior."
)


def _are_separated(weights: Tensor, signal_prior: SignalPrior | None) -> bool:
    """Whether N x C weights determine the signals of the components that have no library spectrum."""
    unknown = weights
    if signal_prior is not None and signal_prior.mean is not None:
        unknown = weights[:, ~signal_prior.in_library]
    return bool((torch.linalg.svdvals(unknown) > INDEPENDENT * weights.norm()).all())


def doubt_of_count(spectra: Tensor, count: int, signal_prior: SignalPrior | None) -> str | None:
    """Say so if N x M spectra without labels show fewer components than ``count``, and no library helps."""
    if signal_prior is not None and signal_prior.in_library.sum() == count:
        return None
    sample = thinned(spectra)
    centred = to_array((sample - sample.nanmean(0)).nan_to_num())
    shown = 1 + axes_above_noise(principal_axes(centred)[0], centred.shape)
    if shown >= count:
        return None
    return (
        f"The model has {count} components, but only {shown} can be told from the noise in these spectra. "
        "The others' weights and signals rest on the priors alone. Ask for fewer components, or give "
        "library spectra in a signal_prior."
    )


def doubt_of_sites(found: SiteStart, signal_prior: SignalPrior | None) -> str | None:
    """Say why a weight prior that follows the rows does not identify the components, if it does not."""
    if not _are_separated(found.weights, signal_prior):
        return _DEPENDENT_WEIGHTS
    if found.rival is None:
        return None

    def listed(values: dict[str, Tensor]) -> str:
        return ", ".join(f"{name} = {to_array(value).round(3)}" for name, value in values.items())

    return (
        f"The spectra fit {listed(found.rival)} as well as {listed(found.values)}, and the posterior covers "
        "only the latter. Tell them apart with the sites' priors, or with a signal_prior."
    )
