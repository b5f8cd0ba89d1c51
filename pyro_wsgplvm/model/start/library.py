"""Starting values from library spectra. N is the number of rows, M of channels and C of components."""

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from pyro_wsgplvm.arrays import thinned
from pyro_wsgplvm.model.start.linear import EXACT_RIDGE, ridge_regression

COMMON_BRIGHTNESS = 0.01  # of one label's weight: it settles a brightness that nothing else tells
LEAST_BRIGHTNESS = 0.1  # of the one that would give a spectrum its signal's size


def weights_from_library(
    spectra: Tensor, library: Tensor, labels: Tensor, typical: Tensor, *, fractions: bool
) -> Tensor:
    """Return N x C weights by least squares on a library of every component.

    Args:
        spectra: N x M, without gaps.
        library: C x M, in any units.
        labels: N x C, NaN where unknown. They set the scale of each weight.
        typical: The prior's mean weights (C), which set the scale where labels do not.
        fractions: Whether each row's weights sum to one, which also sets their scales.
    """
    shapes = library / library.norm(dim=1, keepdim=True)
    amounts = ridge_regression(shapes.T, spectra.T, EXACT_RIDGE).T
    known = ~labels.isnan()
    sizes = amounts.square().mean(0) + EXACT_RIDGE * amounts.square().mean()
    # Normal equations for the factor that turns each amount into a weight.
    normal = torch.diag((known * amounts.square()).sum(0) + COMMON_BRIGHTNESS * sizes)
    target = (amounts * labels).nansum(0) + COMMON_BRIGHTNESS * sizes.sqrt() * typical
    if fractions:
        normal = normal + amounts.T @ amounts
        target = target + amounts.sum(0)
    factors = torch.linalg.solve(normal, target)
    return amounts * torch.where(factors > 0, factors, typical / sizes.sqrt())


def in_known_order(weights: Tensor, spectra: Tensor, library: Tensor | None, labels: Tensor) -> Tensor:
    """Order the columns of weights that were found blindly, to agree with the library and the labels.

    ``library`` (C x M) and ``labels`` (N x C) are NaN where unknown.
    """
    mismatch = (labels[:, :, None] - weights[:, None]).square().nanmean(0).nan_to_num()
    if library is not None:
        signals = _signals(spectra, weights)
        cosines = torch.nn.functional.cosine_similarity(library[:, None], signals[None], dim=2)
        mismatch = mismatch + (1 - cosines).nan_to_num()
    return weights[:, linear_sum_assignment(mismatch.cpu().numpy())[1]]


def starting_brightness(spectra: Tensor, weights: Tensor, library: Tensor) -> Tensor:
    """Return the factor on each library spectrum (C x M) that fits best, leaving out rows of NaN."""
    signals = _signals(spectra, weights)
    projected = (signals * library).sum(1) / library.square().sum(1)
    size = signals.norm(dim=1).clamp_min(EXACT_RIDGE * signals.norm()) / library.norm(dim=1)
    return projected.maximum(LEAST_BRIGHTNESS * size)[~library[:, 0].isnan()]


def _signals(spectra: Tensor, weights: Tensor) -> Tensor:
    return ridge_regression(thinned(weights), thinned(spectra), EXACT_RIDGE)
