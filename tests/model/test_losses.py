"""The loss that ``fit`` minimises is ``CollapsedELBO``'s, whether or not it is traced."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from small_models import SMOOTH, known_weights, make_pair, spectra

import pyro_wsgplvm as ws
from pyro_wsgplvm.model.handlers.effects import isolated
from pyro_wsgplvm.model.losses import collapsed_loss


def penalised_prior():
    pyro.factor("penalty", torch.tensor(-3.0))
    return dist.Dirichlet(torch.ones(3))


CASES = {
    "default": {},
    "smooth, with gaps": SMOOTH | {"y": np.where(np.eye(7, 5), np.nan, spectra())},
    "interactions": {"interactions": True, "static": True},
    "conditions": {"conditions": [1.0, 2.0, np.nan, 0.0, 1.5, np.nan, 3.0], "latent_dim": 0},
    "classes": {"weights": known_weights("classes"), "weight_prior": dist.OneHotCategorical(torch.ones(3))},
    "a prior for each row": {"weight_prior": dist.Dirichlet(1 + torch.arange(21.0).view(7, 3))},
    "a library": {"signal_prior": ws.SignalPrior(mean=np.abs(spectra()[:3]), nonnegative=True)},
    "errors in the labels": {"weights_std": 0.1},
    "a noise prior": {"noise_prior": dist.LogNormal(0.0, 1.0)},
    "a factor in a prior": {"weight_prior": penalised_prior},
}


@pytest.mark.parametrize("rows", [None, torch.tensor([0, 2, 3]), torch.tensor([5, 1, 2])], ids=str)
@pytest.mark.parametrize("case", CASES)
def test_the_value_and_gradient_are_those_of_the_traced_bound(case, rows):
    model, guide = make_pair(**CASES[case])
    parameters = [own for own in (*model.parameters(), *guide.parameters()) if own.requires_grad]

    def with_gradient(loss):
        with isolated():
            value = loss()
        return value, torch.autograd.grad(value, parameters, materialize_grads=True)

    traced = with_gradient(lambda: ws.CollapsedELBO().differentiable_loss(model, guide, rows=rows))
    loss = collapsed_loss(guide, rows)
    for _ in range(2):  # nothing that the first call keeps may spoil the second
        torch.testing.assert_close(with_gradient(loss), traced, rtol=1e-10, atol=1e-12)
