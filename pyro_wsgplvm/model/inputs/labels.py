"""The laboratory's error in the known weights: a label is then a noisy measurement of its weight."""

import math
from typing import Any

import numpy as np
import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import Distribution, constraints

from pyro_wsgplvm.arrays import ArrayLike, as_array
from pyro_wsgplvm.model.inputs.data import SUM_TOLERANCE, check_weights
from pyro_wsgplvm.model.priors.supports import kind_of

IMPLAUSIBLE = 6.0  # standard deviations; chance gives this once in 500 million rows


def read_labels(weights: Tensor, weights_std: ArrayLike, prior: Distribution) -> tuple[Tensor, Tensor | None]:
    """Check N x C labels that have errors.

    Returns:
        The labels, with any fraction filled in that the others imply, and their N x C standard deviations.
        Those are 0 for a weight that is exact or unknown, and None if that is every weight.
    """
    kind = kind_of(prior)
    if kind in ("one_hot", "boolean"):
        raise ValueError("weights_std needs continuous weights, but weight_prior is discrete. Leave it out.")
    std = _standard_deviations(weights_std, weights)
    # A measurement may lie outside the prior's support, so only the exact labels are held to it.
    exact = check_weights(weights.masked_fill(std > 0, torch.nan), prior)
    labels = torch.where(exact.isnan(), weights, exact)
    std = std * exact.isnan()
    if kind == "simplex":
        _require_plausible_sums(labels, std)
        implied = labels.isnan() & (labels.isnan().sum(1, True) == 1)
        labels = torch.where(implied, 1 - labels.nansum(1, True), labels)
        std = torch.where(implied, std.square().sum(1, True).sqrt(), std)
    return labels, std if std.any() else None


def _standard_deviations(weights_std: ArrayLike, weights: Tensor) -> Tensor:
    """Return N x C values, which are 0 where the weight is unknown."""
    std = as_array("weights_std", weights_std)
    rows, components = weights.shape
    if std.shape not in ((), (components,), (1, components), (rows, 1), (rows, components)):
        raise ValueError(
            f"weights_std has shape {std.shape}. Give one number, one for each of the {components} "
            f"components, or a table of shape ({rows}, {components})."
        )
    std = np.where(weights.isnan().cpu().numpy(), 0.0, std)
    if not (std >= 0).all():
        row, column = np.argwhere(~(std >= 0))[0]
        raise ValueError(
            f"weights_std is {std[row, column]:g} for the known weight at row {row}, column {column}. "
            "Give a standard deviation, or 0 if the weight is exact."
        )
    return weights.new_tensor(std)


def _require_plausible_sums(labels: Tensor, std: Tensor) -> None:
    """Refuse fractions that miss 1 by more than their errors allow, as percentages would."""
    excess = labels.nansum(1) - 1
    excess = torch.where(labels.isnan().any(1), excess, excess.abs())
    wrong = excess > SUM_TOLERANCE + IMPLAUSIBLE * std.square().sum(1).sqrt()
    if wrong.any():
        row = int(wrong.nonzero()[0, 0])
        raise ValueError(
            f"weights sums to {float(labels[row].nansum()):g} in row {row}, which weights_std cannot "
            "explain: the prior's support is fractions that sum to 1. Divide each row by its sum, add a "
            "column for the remainder, or choose another weight_prior."
        )


def label_variances(labels: Tensor, std: Tensor, *, fractions: bool) -> Tensor:
    """Return the variance with which each label counts as an independent measurement: n x C.

    Fractions that were made to sum to 1 hold one measurement fewer than there are labels. With k labels,
    k / (k - 1) times the variance gives the weights the stated errors.
    """
    variance = std.square()
    if not fractions:
        return variance
    closed = (labels.sum(1, True) - 1).abs() < SUM_TOLERANCE
    count = (std > 0).sum(1, True).clamp_min(2).to(std)
    return torch.where(closed, variance * count / (count - 1), variance)


class LabelErrors(TorchDistribution):
    """Normal errors around the weights r (... x n x C). Entries of zero variance are not counted."""

    arg_constraints: dict[str, Any] = {}
    support = constraints.real_vector
    has_rsample = True

    def __init__(self, r: Tensor, variance: Tensor, batch_shape: torch.Size | None = None) -> None:
        self.r = r
        self.error_variance = variance
        super().__init__(batch_shape or variance.shape[:1], variance.shape[1:], validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> Distribution:
        return LabelErrors(self.r, self.error_variance, torch.Size(batch_shape))

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        shape = torch.broadcast_shapes(self.shape(sample_shape), self.r.shape)
        return self.r + self.error_variance.sqrt() * self.error_variance.new_empty(shape).normal_()

    def log_prob(self, value: Tensor) -> Tensor:
        return self.expected_log_prob(value, self.r, 0.0)

    def expected_log_prob(self, value: Tensor, mean: Tensor, variance: Tensor | float) -> Tensor:
        """Return each row's E[log p(labels | r)], for weights with these means and variances."""
        counted = (self.error_variance > 0) & ~value.isnan()
        error_variance = torch.where(counted, self.error_variance, 1.0)
        squared_error = (value.nan_to_num() - mean).square() + variance
        terms = squared_error / error_variance + torch.log(2 * math.pi * error_variance)
        return -0.5 * (terms * counted).sum(-1)
