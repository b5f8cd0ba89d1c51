"""Standard distributions and constraints as plain descriptions. Only the types listed here are ever built."""

from collections.abc import Iterator
from typing import Any

import pyro.distributions
import torch
from pyro.distributions import constraints
from torch import Tensor
from torch.distributions import Distribution, Transform

Description = dict[str, Any]

_LIBRARIES = {"torch": torch.distributions, "pyro": pyro.distributions}
# The constructors' arguments. A distribution with "logits" may have been given "probs" instead.
_ARGUMENTS = {
    **dict.fromkeys(["Normal", "LogNormal", "LogisticNormal", "Laplace", "Cauchy", "Gumbel"], "loc scale"),
    **dict.fromkeys(["Logistic", "SoftLaplace"], "loc scale"),
    **dict.fromkeys(["Bernoulli", "ContinuousBernoulli", "Categorical", "OneHotCategorical"], "logits"),
    **dict.fromkeys(["Beta", "Kumaraswamy"], "concentration1 concentration0"),
    **dict.fromkeys(["Gamma", "InverseGamma"], "concentration rate"),
    **dict.fromkeys(["HalfNormal", "HalfCauchy"], "scale"),
    "Chi2": "df",
    "Dirichlet": "concentration",
    "Exponential": "rate",
    "Pareto": "scale alpha",
    "StudentT": "df loc scale",
    "Uniform": "low high",
    "Weibull": "scale concentration",
    "MultivariateNormal": "loc scale_tril",
    "MultivariateStudentT": "df loc scale_tril",
    "LowRankMultivariateNormal": "loc cov_factor cov_diag",
    "Independent": "base_distribution reinterpreted_batch_ndims",
    "MixtureSameFamily": "mixture_distribution component_distribution",
    "TransformedDistribution": "base_distribution transforms",
    **dict.fromkeys(["ExpTransform", "SigmoidTransform", "SoftplusTransform", "StickBreakingTransform"], ""),
    "AffineTransform": "loc scale event_dim",
}
_CONSTRAINTS = {
    **dict.fromkeys(["greater_than", "greater_than_eq"], "lower_bound"),
    **dict.fromkeys(["interval", "half_open_interval"], "lower_bound upper_bound"),
    "less_than": "upper_bound",
    "independent": "base_constraint reinterpreted_batch_ndims",
}
_PLAIN_CONSTRAINTS = (
    "real", "simplex", "sphere", "ordered_vector", "positive_ordered_vector", "softplus_positive",
    "positive_definite", "corr_matrix", "corr_cholesky", "lower_cholesky", "unit_lower_cholesky",
    "softplus_lower_cholesky",
)  # fmt: skip


class Handwritten(Exception):
    """The object is, or contains, code of the user's."""


def describe(prior: Any) -> Description | None:
    """Return a prior's description, or None if it is not built from the listed types alone."""
    try:
        description = _describe(prior) if isinstance(prior, Distribution) else None
    except Handwritten:
        return None
    if description is None:
        return None
    # Constructors normalise their arguments again, and derived ones are cached. Either can change a digit.
    rebuilt = dict(_tensors(_build(description)))
    changed = {
        path: tensor
        for path, tensor in _tensors(prior)
        if path not in rebuilt or not torch.equal(tensor, rebuilt[path])
    }
    return description | {"exact": changed}


def build(description: Description) -> Distribution:
    """The inverse of ``describe``."""
    prior = _build(description)
    for path, tensor in description["exact"].items():
        *parents, name = path.split(".")
        owner = prior
        for parent in parents:
            owner = getattr(owner, parent, None)
        if isinstance(owner, Distribution):  # another torch may arrange its insides differently
            vars(owner)[name] = tensor
    return prior


def _describe(value: Any) -> Any:
    if isinstance(value, Tensor | int | float):
        return value
    if isinstance(value, list):
        return [_describe(part) for part in value]
    name = type(value).__name__
    library = next((key for key, lib in _LIBRARIES.items() if getattr(lib, name, None) is type(value)), None)
    if library is None or name not in _ARGUMENTS:
        raise Handwritten
    arguments = _ARGUMENTS[name].split()
    if arguments == ["logits"]:
        # The constructor sets the one that it was given. The other follows if it is ever read.
        attributes = vars(getattr(value, "_categorical", value))
        arguments = [next(key for key in attributes if key in ("probs", "logits"))]
    given = {key: _describe(_argument(value, key)) for key in arguments}
    if not isinstance(value, Transform):
        given["validate_args"] = vars(value).get("_validate_args")
    return {"library": library, "type": name, "arguments": given}


def _argument(value: Any, name: str) -> Any:
    if name == "base_distribution":
        return value.base_dist
    # Reading a lazy attribute would cache it in the fitted model's prior.
    return getattr(value, f"_unbroadcasted_{name}" if hasattr(value, f"_unbroadcasted_{name}") else name)


def _build(description: Any) -> Any:
    if isinstance(description, list):
        return [_build(part) for part in description]
    if not isinstance(description, dict):
        return description
    if description["type"] not in _ARGUMENTS:
        raise KeyError(description["type"])
    kind = getattr(_LIBRARIES[description["library"]], description["type"])
    return kind(**{name: _build(part) for name, part in description["arguments"].items()})


def _tensors(distribution: Distribution, prefix: str = "") -> Iterator[tuple[str, Tensor]]:
    """Yield every tensor inside a distribution, by its dotted path."""
    for name, part in vars(distribution).items():
        if isinstance(part, Tensor):
            yield prefix + name, part
        elif isinstance(part, Distribution):
            yield from _tensors(part, f"{prefix}{name}.")


def describe_constraint(constraint: Any) -> Description:
    """Return the description of one of torch's or Pyro's constraints."""
    for name in _PLAIN_CONSTRAINTS:
        if type(constraint) is type(getattr(constraints, name)):
            return {"type": name}
    for name, arguments in _CONSTRAINTS.items():
        if type(constraint) is getattr(constraints, name):
            parts = [getattr(constraint, key) for key in arguments.split()]
            if name == "independent":
                parts[0] = describe_constraint(parts[0])
            return {"type": name, "arguments": parts}
    raise TypeError(
        f"A parameter with the constraint {constraint} cannot be saved. "
        "Make it unconstrained, and transform it in your own code."
    )


def build_constraint(description: Description) -> Any:
    """The inverse of ``describe_constraint``."""
    name = description["type"]
    if name in _PLAIN_CONSTRAINTS:
        return getattr(constraints, name)
    if name not in _CONSTRAINTS:
        raise KeyError(name)
    parts = (build_constraint(part) if isinstance(part, dict) else part for part in description["arguments"])
    return getattr(constraints, name)(*parts)
