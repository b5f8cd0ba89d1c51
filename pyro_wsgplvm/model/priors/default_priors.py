"""The priors that need no arguments. Each is built once, and its class lets the bound take a short cut."""

from functools import lru_cache

import pyro.distributions as dist
import torch
from torch import Tensor


class StandardNormal(dist.Independent):
    """Independent standard normals, as one event."""


class FlatDirichlet(dist.Dirichlet):
    """The uniform distribution over fractions that sum to one."""


def standard_normal(shape: tuple[int, ...], like: Tensor) -> StandardNormal:
    """Return a standard normal with this event shape, and with the dtype and device of ``like``."""
    return _standard_normal(tuple(map(int, shape)), like.dtype, like.device)


def flat_dirichlet(components: int, like: Tensor) -> FlatDirichlet:
    """Return Dirichlet(1), with the dtype and device of ``like``."""
    return _flat_dirichlet(int(components), like.dtype, like.device)


@lru_cache
@torch.inference_mode(False)
def _standard_normal(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> StandardNormal:
    zero = torch.zeros((), dtype=dtype, device=device)
    entries = dist.Normal(zero.expand(shape), (zero + 1).expand(shape), validate_args=False)
    return StandardNormal(entries, len(shape), validate_args=False)


@lru_cache
@torch.inference_mode(False)
def _flat_dirichlet(components: int, dtype: torch.dtype, device: torch.device) -> FlatDirichlet:
    return FlatDirichlet(torch.ones(components, dtype=dtype, device=device), validate_args=False)
