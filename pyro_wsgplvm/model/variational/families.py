"""The guide's families for sites with one value per row. Each holds parameters for all N rows.

A family also knows the loss's curvature in its own parameters, which preconditions ``fit``. For a
normal q the curvature in the mean is (1 + d loss / d log scale) / scale^2, and the others follow suit.
"""

import copy
from typing import Any

import torch
from torch import Tensor, nn
from torch import distributions as dist

from pyro_wsgplvm.model.priors.supports import entry_support, entrywise, kind_of
from pyro_wsgplvm.model.variational.pinned import has_partly_known_rows

Index = Tensor | slice
Gradients = dict[Tensor, Tensor]  # of the loss, by parameter
MAX_LOG_CONCENTRATION = 21.0  # beyond 1e9 the entropy's gamma functions lose their digits
LEAST_EXCESS = 0.5  # far from the optimum the estimate can be negative, so steps may at most double
SMALLEST_PROBABILITY = 1e-6  # at the start, which keeps the logits finite


def _excess(gradient: Tensor | None, factor: float = 1.0) -> Any:
    """Return how many times too wide q is, in variance, from the loss's gradient in its log spread."""
    return 1.0 if gradient is None else (1 + factor * gradient).clamp_min(LEAST_EXCESS)


class Family(nn.Module):
    """``forward(index)`` gives the distribution of those rows. ``like`` has the site's shape, N x C."""

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        self.loc = nn.Parameter(torch.zeros_like(like))

    @property
    def is_linear(self) -> bool:
        """Whether ``loc`` is in the site's own units, and not a logarithm or a logit."""
        return False

    def start(self, index: Index, mean: Tensor, spread: Tensor) -> None:
        """Set some rows from a mean and a standard deviation (n x C). Call without gradients."""
        raise NotImplementedError

    def inverse_curvatures(self, gradients: Gradients) -> dict[Tensor, Tensor]:
        """Estimate the loss's inverse curvature in each parameter's entries, from the latest gradients."""
        raise NotImplementedError


class Normal(Family):
    """Independent normals, carried to the support by its standard transform."""

    def __init__(self, like: Tensor, support: Any = dist.constraints.real) -> None:
        super().__init__(like)
        self.support = support
        self.log_scale = nn.Parameter(torch.zeros_like(like))

    @property
    def is_linear(self) -> bool:
        return isinstance(self.support, type(dist.constraints.real))

    def _support(self, index: Index) -> Any:
        """Return the support of these rows, since bounds may differ by row."""
        support = copy.copy(self.support)
        for name, limit in vars(self.support).items():
            if isinstance(limit, Tensor):
                setattr(support, name, limit.to(self.loc).expand_as(self.loc)[index])
        return support

    def forward(self, index: Index) -> dist.Distribution:
        scale = self.log_scale[index].exp()
        entries: dist.Distribution = dist.Normal(self.loc[index], scale, validate_args=False)
        if not self.is_linear:
            transform = dist.biject_to(self._support(index))
            entries = dist.TransformedDistribution(entries, transform, validate_args=False)
        return dist.Independent(entries, 1, validate_args=False)

    def start(self, index: Index, mean: Tensor, spread: Tensor) -> None:
        support = self._support(index)
        low = getattr(support, "lower_bound", -torch.inf)
        high = getattr(support, "upper_bound", torch.inf)
        mean = mean.clamp(low + 0.5 * spread, high - 0.5 * spread)
        transform = dist.biject_to(support)
        self.loc[index] = transform.inv(mean)
        log_scale = spread.log() - transform.log_abs_det_jacobian(self.loc[index], mean)
        # On a logarithmic scale, a spread beyond 1 would carry the mean far from the one asked for.
        self.log_scale[index] = log_scale.clamp_max(0) if hasattr(support, "lower_bound") else log_scale

    def inverse_curvatures(self, gradients: Gradients) -> dict[Tensor, Tensor]:
        excess = _excess(gradients.get(self.log_scale))
        variance = (2 * self.log_scale).exp()
        return {self.loc: variance / excess, self.log_scale: torch.full_like(variance, 0.5) / excess}


class LogNormal(Normal):
    """Independent log-normals, for amounts. Unlike a transformed normal, they know their moments."""

    def __init__(self, like: Tensor) -> None:
        super().__init__(like, dist.constraints.positive)

    def forward(self, index: Index) -> dist.Distribution:
        entries = dist.LogNormal(self.loc[index], self.log_scale[index].exp(), validate_args=False)
        return dist.Independent(entries, 1, validate_args=False)


class Gamma(LogNormal):
    """Independent gammas. ``loc`` is the log mean, and ``log_scale`` the log coefficient of variation."""

    def forward(self, index: Index) -> dist.Distribution:
        log_shape = (-2 * self.log_scale[index]).clamp_max(MAX_LOG_CONCENTRATION)
        entries = dist.Gamma(log_shape.exp(), (log_shape - self.loc[index]).exp(), validate_args=False)
        return dist.Independent(entries, 1, validate_args=False)


class MultivariateNormal(Normal):
    """A full covariance for each row, since similar pure spectra make the weights' errors correlated.

    Its Cholesky factor is unit lower triangular, with ``coupling`` below the diagonal, times the scales.
    """

    def __init__(self, like: Tensor) -> None:
        super().__init__(like)
        self.coupling = nn.Parameter(like.new_zeros(*like.shape, like.shape[1]))

    def _factor(self, index: Index) -> Tensor:
        scale = self.log_scale[index].exp()
        return (self.coupling[index].tril(-1) + torch.diag_embed(torch.ones_like(scale))) * scale[:, None]

    def forward(self, index: Index) -> dist.Distribution:
        return dist.MultivariateNormal(self.loc[index], scale_tril=self._factor(index), validate_args=False)

    def inverse_curvatures(self, gradients: Gradients) -> dict[Tensor, Tensor]:
        own = super().inverse_curvatures(gradients)
        return own | {self.coupling: own[self.loc][:, :, None] / (2 * self.log_scale).exp()[:, None]}


class Dirichlet(Family):
    """``loc`` holds the logits of the mean, and ``log_total`` the log of the total concentration."""

    def __init__(self, like: Tensor) -> None:
        super().__init__(like)
        self.log_total = nn.Parameter(torch.zeros_like(like[:, :1]))

    def _concentration(self, index: Index) -> Tensor:
        log_total = self.log_total[index].clamp_max(MAX_LOG_CONCENTRATION)
        return (self.loc[index].log_softmax(-1) + log_total).exp()

    def forward(self, index: Index) -> dist.Distribution:
        return dist.Dirichlet(self._concentration(index), validate_args=False)

    def start(self, index: Index, mean: Tensor, spread: Tensor) -> None:
        self.loc[index] = mean.maximum(0.5 * spread).log().log_softmax(-1)
        fractions = self.loc[index].exp()
        total = (fractions * (1 - fractions)).sum(-1, True) / spread.square().sum(-1, True) - 1
        self.log_total[index] = total.clamp_min(mean.shape[1]).log()

    def inverse_curvatures(self, gradients: Gradients) -> dict[Tensor, Tensor]:
        factor = 2 / max(self.loc.shape[1] - 1, 1)
        excess = _excess(gradients.get(self.log_total), -factor)
        alpha = self._concentration(slice(None))
        # The likelihood's curvature in a logit falls with the fraction's square, the entropy's does not.
        relative_fraction = alpha / alpha.sum(-1, True) * self.loc.shape[1]
        curvature = 1 + excess * alpha * relative_fraction.clamp_max(1)
        return {self.loc: 1 / curvature, self.log_total: torch.full_like(self.log_total, factor) / excess}


class Classes(Family):
    """One class for each row. ``loc`` holds the logits."""

    def forward(self, index: Index) -> dist.Distribution:
        return dist.OneHotCategorical(logits=self.loc[index], validate_args=False)

    def start(self, index: Index, mean: Tensor, spread: Tensor) -> None:
        self.loc[index] = mean.clamp(SMALLEST_PROBABILITY, 1).log()

    def inverse_curvatures(self, gradients: Gradients) -> dict[Tensor, Tensor]:
        # A logistic curves by at most a quarter. The gradient keeps a step within one unit of the logit.
        steepness = gradients[self.loc].abs() if self.loc in gradients else 0
        return {self.loc: torch.ones_like(self.loc) / (0.25 + steepness)}


class Presence(Classes):
    """Each component is present or absent, independently. ``loc`` holds the logits."""

    def forward(self, index: Index) -> dist.Distribution:
        entries = dist.Bernoulli(logits=self.loc[index], validate_args=False)
        return dist.Independent(entries, 1, validate_args=False)

    def start(self, index: Index, mean: Tensor, spread: Tensor) -> None:
        self.loc[index] = mean.logit(eps=SMALLEST_PROBABILITY)


def family_for(prior: dist.Distribution, given: Tensor) -> Family:
    """Return the family for weights with this prior's support. ``given`` is N x C, NaN where unknown."""
    kind = kind_of(prior)
    if kind == "real":
        return Normal(given) if has_partly_known_rows(given) else MultivariateNormal(given)
    if kind == "positive":
        has_gamma_prior = isinstance(entrywise(prior), dist.Gamma | dist.Exponential)
        return Gamma(given) if has_gamma_prior else LogNormal(given)
    if kind == "interval":
        return Normal(given, entry_support(prior))
    return {"simplex": Dirichlet, "one_hot": Classes, "boolean": Presence}[kind](given)
