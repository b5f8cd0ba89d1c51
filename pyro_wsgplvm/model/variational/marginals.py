"""Marginal posteriors for rows with gaps or uncertain labels, whose factorised q is far too narrow.

A factor of q(r) q(h) is as wide as its unknown would be with the others held. That is nearly right for a
whole spectrum, which tells weights and latents apart. A part of one often does not, so each factor is
widened to the variance that Laplace's method gives it with the others free. LabelErrors with errors also
misplace the signals, which a q(r) that is independent of q(u) does not show either.
"""

import torch
from pyro import poutine
from torch import Tensor, nn
from torch.distributions import Distribution
from torch.func import functional_call

from pyro_wsgplvm.gp.inducing import InducingPosterior
from pyro_wsgplvm.gp.kernels import identity_like
from pyro_wsgplvm.gp.process import Process
from pyro_wsgplvm.gp.signals import signal_moments
from pyro_wsgplvm.gp.statistics import CHUNK_NUMBERS, RowMoments
from pyro_wsgplvm.model.guide import WSGPLVMGuide
from pyro_wsgplvm.model.handlers.effects import isolated
from pyro_wsgplvm.model.inputs.labels import label_variances
from pyro_wsgplvm.model.moments import analytic_moments, sample_moments
from pyro_wsgplvm.model.priors.supports import kind_of
from pyro_wsgplvm.model.variational.lawful import LawfulWeights
from pyro_wsgplvm.model.variational.pinned import Pinned, pin
from pyro_wsgplvm.model.wsgplvm import WSGPLVM

SITES = ("r", "h", "conditions")  # the order of a row's V unknowns
PRIOR_DRAWS = 256  # for a covariance without a closed form, to about a tenth
EXACT = 1e-8  # of its prior variance: the variance of the measurement that stands for a known entry


@torch.no_grad()
def marginal_distributions(
    guide: WSGPLVMGuide, process: Process, inducing: InducingPosterior
) -> dict[str, Pinned]:
    """Return ``guide.distributions()``, with such rows widened. Use it to report spreads.

    Discrete weights, and a ``weight_guide``, stay as they are. Weights that follow an exact law get the
    spread of its sites.
    """
    model = guide.model
    sites = guide.distributions()
    if model.has_exact_weights:
        return sites | {"r": pin(LawfulWeights(guide), model.given("r"))}
    if model.prepared.blocks(model.spectra) is None and model.weights_std is None:
        return sites
    chosen = model.spectra.isnan().any(1)
    if model.weights_std is not None:
        chosen |= model.weights_std.any(1)
    with isolated():
        priors = poutine.condition(model.priors, data=guide.extras.medians())()
        covariances = {site: _prior_covariance(priors[site]) for site in SITES if site in priors}
    rows = guide.row_moments()
    weight_variance = rows.weight_second.diagonal(dim1=1, dim2=2) - rows.weight_mean.square()
    widths = [model.given(site).shape[1] for site in SITES]
    fitted = torch.cat([weight_variance, rows.latent_variance], 1)[:, : sum(widths)]

    marginal = fitted.clone()
    size = max(1, CHUNK_NUMBERS // (sum(widths) * model.spectra.shape[1]))
    for index in chosen.nonzero()[:, 0].split(size):
        prior = _block_diagonal([part if len(part) == 1 else part[index] for part in covariances.values()])
        information = _information(model, process, inducing, rows, index)
        information += torch.diag_embed(_direct_information(model, kind_of(priors["r"]), prior, index))
        covariance = torch.linalg.solve(
            identity_like(prior) + prior @ information, prior.expand_as(information)
        )
        marginal[index] = covariance.diagonal(dim1=1, dim2=2)
    if model.weights_std is not None:
        marginal[:, : widths[0]] += _leverages(model, process, rows)[:, None] * model.weights_std.square()

    for site, old, new in zip(SITES, fitted.split(widths, 1), marginal.split(widths, 1), strict=True):
        if site in guide.families:
            unknown = ~sites[site].known
            widened = _widened(guide.families[site], old * unknown, new * unknown)
            sites[site] = pin(widened, model.given(site))
    return sites


def _prior_covariance(prior: Distribution) -> Tensor:
    """Return one covariance matrix if the rows share the prior, else N of them, along a first dimension."""
    prior = prior if prior.batch_shape else prior.expand((1,))
    moments = analytic_moments(prior)
    if moments is None or not moments[1].isfinite().all():
        moments = sample_moments(prior.sample((PRIOR_DRAWS,)))
    return moments[1]


def _block_diagonal(blocks: list[Tensor]) -> Tensor:
    """Join batches of square matrices, whose lengths broadcast."""
    size = sum(block.shape[1] for block in blocks)
    joined = blocks[0].new_zeros(max(len(block) for block in blocks), size, size)
    start = 0
    for block in blocks:
        own = slice(start, start + block.shape[1])
        joined[:, own, own] = block
        start = own.stop
    return joined


def _information(
    model: WSGPLVM, process: Process, inducing: InducingPosterior, rows: RowMoments, index: Tensor
) -> Tensor:
    """Return the Fisher information of these rows' observed channels about their unknowns: n x V x V."""
    r = rows.weight_mean[index]
    inputs = rows.latent_mean[index]
    both = process.latent.features_and_slopes(inputs)
    by_weight = identity_like(r)[:, :, None] * both[:, :1]  # the design's slopes, n x C x C x F
    by_input = r[:, None, :, None] * both[:, 1:]
    interacting = len(model.interaction_spread)
    others = inputs.shape[1] - interacting
    by_weight[:, :interacting] += by_input[:, others:] / r.new_tensor(model.interaction_spread)[:, None, None]

    loadings = process.loadings(inducing.loc.reshape(process.inducing_shape))
    slopes = torch.cat([by_weight, by_input[:, :others]], 1).flatten(2) @ loadings
    variance = process.channel_noise.square() + signal_moments(process, inducing, r, inputs)[1]
    precision = ~model.spectra[index].isnan() / variance
    return (slopes * precision[:, None]) @ slopes.mT


def _direct_information(model: WSGPLVM, kind: str, prior: Tensor, index: Tensor) -> Tensor:
    """Return the precision that known entries and uncertain labels give each unknown: n x V."""
    known = ~torch.cat([model.given(site)[index] for site in SITES], 1).isnan()
    variance = prior.diagonal(dim1=1, dim2=2)
    precision = torch.where(known & (variance > 0), 1 / (EXACT * variance), 0.0)
    if model.weights_std is not None:
        errors = label_variances(model.weights[index], model.weights_std[index], fractions=kind == "simplex")
        precision[:, : errors.shape[1]] += torch.where(errors > 0, 1 / errors, 0.0)
    return precision


def _leverages(model: WSGPLVM, process: Process, rows: RowMoments) -> Tensor:
    """Return the fraction of each label's error variance that the spectra cannot correct: N.

    The signals absorb any pattern of errors that lies in the span of the labelled rows' designs.
    """
    labelled = ~model.weights.isnan().all(1, True)
    design = process.design(rows.weight_mean, rows.latent_mean) * labelled
    axes, sizes, _ = torch.linalg.svd(design, full_matrices=False)
    return axes.square() @ (sizes.square() / (sizes.square() + process.noise_variance))


def _widened(family: nn.Module, old: Tensor, new: Tensor) -> Distribution:
    """Return a family's distribution of all N rows, with its variances raised from ``old`` to ``new``."""

    def log_ratio(old: Tensor, new: Tensor) -> Tensor:
        return torch.where((new > old) & (old > 0), (new / old).log(), 0.0)

    changed = {}
    for name, parameter in family.named_parameters():
        if name == "log_scale":
            changed[name] = parameter + 0.5 * log_ratio(old, new)
        elif name == "log_total":  # a Dirichlet has one spread for the whole row
            changed[name] = parameter - log_ratio(old.sum(1, True), new.sum(1, True))
    return functional_call(family, changed, (slice(None),))
