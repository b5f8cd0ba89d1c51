"""The components' signals under an average of models."""

import numpy as np
import torch

from pyro_wsgplvm.estimators import averaging
from pyro_wsgplvm.estimators.labels import Labels
from pyro_wsgplvm.estimators.members import Member, tied_columns
from pyro_wsgplvm.gp.bound import signal_moments
from pyro_wsgplvm.inference import summaries
from pyro_wsgplvm.model.start import thinned


def _spectra_at(member: Member, fractions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance (n x M) at n compositions, averaged over the fitted rows' conditions."""
    solver, model = member.posterior._solver, member.posterior.model
    inputs = thinned(solver.split(solver.anchors)[1], summaries.AVERAGED_ROWS).clone()
    moments = []
    for row in fractions[:, None]:
        if member.design.tied:
            ties = tied_columns(row)[0]
            standard = (ties - model.condition_centre[-len(ties) :]) / model.condition_spread[-len(ties) :]
            inputs[:, -len(ties) :] = inputs.new_tensor(standard)
        weights = inputs.new_tensor(row).expand(len(inputs), -1)
        moments.append(torch.stack(signal_moments(solver.process, solver.inducing, weights, inputs)).mean(1))
    mean, variance = torch.stack(moments, 1).cpu().numpy()
    return mean, variance


def _slopes(member: Member, labels: Labels) -> tuple[np.ndarray, np.ndarray]:
    """The change for each unit of each amount, across a standard deviation either side of the mean."""
    fitted = member.posterior.weights
    count = len(labels.unit)
    spread = fitted.std(0)[:count, None]
    steps = spread * np.eye(count, count + 1)
    (high, high_variance), (low, low_variance) = (
        _spectra_at(member, fitted.mean(0) + s * steps) for s in (1, -1)
    )
    run = 2 * spread * labels.unit[:, None]
    return (high - low) / run, (high_variance + low_variance) / run**2


def of_components(members: list[Member], labels: Labels) -> tuple[np.ndarray, np.ndarray]:
    """From the tied models if there are any, since only they can follow a mixture out to a pure component."""
    members = [member for member in members if member.design.tied] or members
    trusted = [m for m in members if m.posterior.latent_dependence <= summaries.DEPENDENCE_LIMIT]
    if not trusted:
        trusted = [min(members, key=lambda member: member.posterior.latent_dependence)]
        summaries.warn_of_dependence(trusted[0].posterior.latent_dependence)
    closed = labels.total is not None
    parts = [_spectra_at(m, np.eye(len(labels.unit))) if closed else _slopes(m, labels) for m in trusted]
    means, variances = map(np.stack, zip(*parts, strict=True))
    total = sum(member.share for member in trusted)
    mean = averaging.average(trusted, means) / total
    return mean, averaging.average(trusted, variances + (means - mean) ** 2) / total
