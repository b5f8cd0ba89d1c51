"""Means and covariances of distributions over a row, which torch does not offer in one form."""

from collections.abc import Callable
from functools import singledispatch
from typing import Any

import torch
from torch import Tensor
from torch import distributions as dist

from pyro_wsgplvm.model.priors.supports import entrywise

Moments = tuple[Tensor, Tensor]


@singledispatch
def analytic_moments(distribution: dist.Distribution) -> Moments | None:
    """Return the mean (... x C) and covariance (... x C x C), or None if no closed form is known."""
    return None


def register_moments(family: type) -> Callable[[Callable[[Any], Moments]], Any]:
    """Decorate a function that gives a family's moments, so that they are not estimated by Monte Carlo.

    The function takes an instance with batch shape (n,) and event shape (C,). It returns the mean
    (n x C) and the covariance (n x C x C), as differentiable tensors.
    """
    return analytic_moments.register(family)


@register_moments(dist.OneHotCategorical)
def _of_classes(distribution: dist.OneHotCategorical | dist.Dirichlet) -> Moments:
    mean = distribution.mean
    return mean, torch.diag_embed(mean) - mean[..., None] * mean[..., None, :]


@register_moments(dist.Dirichlet)
def _of_dirichlet(distribution: dist.Dirichlet) -> Moments:
    mean, spread = _of_classes(distribution)
    return mean, spread / (distribution.concentration.sum(-1) + 1)[..., None, None]


@register_moments(dist.MultivariateNormal)
@register_moments(dist.LowRankMultivariateNormal)
def _of_normal(distribution: dist.MultivariateNormal) -> Moments:
    return distribution.mean, distribution.covariance_matrix


@analytic_moments.register(dist.Independent)
def _of_entries(distribution: dist.Independent) -> Moments | None:
    if entrywise(distribution) is None:
        return None
    try:
        return distribution.mean, torch.diag_embed(distribution.variance)
    except NotImplementedError:
        return None


def sample_moments(draws: Tensor) -> Moments:
    """Estimate them from S x n x C draws. The second moment that these imply is unbiased."""
    mean = draws.mean(0)
    return mean, torch.einsum("snc,snd->ncd", draws - mean, draws - mean) / len(draws)
