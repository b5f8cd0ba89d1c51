"""Parameters belong to one model, travel with it, and leave the process as it was."""

import copy
import pickle
import random

import cloudpickle
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.contrib.gp import kernels
from pyro.infer import SVI, Trace_ELBO, TraceEnum_ELBO, config_enumerate
from pyro.optim import Adam
from small_models import SMOOTH, bound, gradients, known_weights, make_model, make_pair, spectra
from torch.testing import assert_close

import pyro_wsgplvm as ws

ALPHA = torch.ones(3)


def hierarchy():
    with pyro.plate("components", 3, device="cpu"):
        return dist.Dirichlet(pyro.sample("alpha", dist.Gamma(5 * ALPHA, ALPHA)))


def pyro_kernels():
    return {
        "latent_kernel": kernels.RBF(2, lengthscale=torch.ones(2)),
        "wavelength_kernel": kernels.Sum(kernels.Matern32(1), kernels.RBF(1)),
    }


def train(model, guide, steps=2):
    svi = SVI(model, guide, Adam({"lr": 0.1}), ws.CollapsedELBO())
    return [svi.step() for _ in range(steps)]


@pytest.mark.parametrize("options", [dict, pyro_kernels], ids=["default kernels", "Pyro's kernels"])
@pytest.mark.parametrize("twin", ["rebuilt", "deep copy", "pickled"])
def test_twins_train_apart_and_alike(twin, options):
    options = SMOOTH | options()
    first = make_pair(**options)
    second = {
        "rebuilt": lambda: make_pair(**options),
        "deep copy": lambda: copy.deepcopy(first),
        "pickled": lambda: pickle.loads(pickle.dumps(first)),
    }[twin]()
    assert second[1].model is second[0]
    start = bound(*first)
    losses = train(*first)
    trained = bound(*first)
    assert bound(*second) == start < trained
    assert train(*second) == losses
    assert bound(*first) == trained
    assert not list(pyro.get_param_store().keys())


def test_the_users_kernel_is_left_as_it_was():
    options = pyro_kernels()
    before = [copy.deepcopy(kernel.state_dict()) for kernel in options.values()]
    train(*make_pair(**SMOOTH, **options))
    assert_close([kernel.state_dict() for kernel in options.values()], before, rtol=0, atol=0)


@pytest.mark.parametrize("collapsed", [True, False])
def test_cloudpickle_carries_closures(collapsed):
    scale = 2.0
    model = make_model(
        weight_prior=lambda: dist.Dirichlet(pyro.sample("alpha", dist.Gamma(scale, 1.0)).expand(3)),
        noise_prior=dist.HalfNormal(1.0),
        **SMOOTH,
        **pyro_kernels(),
    )
    pair = model, ws.WSGPLVMGuide(model, collapsed=collapsed)
    elbo = ws.CollapsedELBO() if collapsed else Trace_ELBO()

    def loss(model, guide):
        torch.manual_seed(0)
        return elbo.loss_and_grads(model, guide)

    assert loss(*pair) == loss(*cloudpickle.loads(cloudpickle.dumps(pair))) == loss(*copy.deepcopy(pair))


def test_state_dicts_restore_a_fit():
    trained = make_pair(**SMOOTH)
    fresh = make_pair(**SMOOTH)
    train(*trained)
    for source, target in zip(trained, fresh, strict=True):
        target.load_state_dict(source.state_dict())
    assert bound(*fresh) == bound(*trained)


@pytest.mark.usefixtures("two_threads")
def test_building_leaves_global_state_alone():
    def prior():
        return dist.Dirichlet(pyro.param("mine") * pyro.param("new", ALPHA) * hierarchy().concentration)

    def state():
        return (
            torch.get_default_dtype(),
            torch.get_num_threads(),
            torch.get_rng_state().tolist(),
            np.random.get_state()[1].tolist(),  # noqa: NPY002
            random.getstate(),
            pyro.settings.get(),
            {name: (id(value), value.tolist()) for name, value in pyro.get_param_store().named_parameters()},
        )

    pyro.param("mine", torch.tensor(2.0))
    before = state()
    with pyro.poutine.trace() as outer:
        ws.WSGPLVMGuide(make_model(weight_prior=prior, **SMOOTH, **pyro_kernels()), collapsed=False)
    assert state() == before
    assert not outer.trace.nodes


def test_the_start_does_not_depend_on_the_random_state():
    def start(seed):
        torch.manual_seed(seed)
        model, guide = make_pair(weight_prior=hierarchy, **SMOOTH)
        return model.state_dict(), guide.state_dict()

    assert_close(start(1), start(2), rtol=0, atol=0)


def gappy():
    y = spectra()
    y[1, 2] = np.nan
    return y


ON_A_DEVICE = {
    "independent": lambda: {"static": True, "y": gappy(), "conditions": [1.0, 2, np.nan, 4, 2, np.nan, 3]},
    "smooth": lambda: SMOOTH | {"latent_dim": 0, "noise_prior": dist.HalfNormal(1.0)},
    "general kernels": lambda: (
        SMOOTH | {"latent_kernel": kernels.Matern32(2), "wavelength_kernel": [kernels.RBF(1)] * 3}
    ),
    "kernel per component": lambda: {"latent_kernel": [kernels.RBF(2)] * 3},
    "hierarchy": lambda: {"weight_prior": hierarchy},
    "classes": lambda: {"weights": known_weights("classes"), "weight_prior": dist.OneHotCategorical(ALPHA)},
    "presence": lambda: {"weights": known_weights("presence"), "weight_prior": dist.Bernoulli(0.4)},
    "normal": lambda: {"weight_prior": dist.Normal(0.0, 1.0)},
    "gamma by row": lambda: {"weight_prior": dist.Gamma(torch.ones(7, 3), 1.0)},
    "uniform": lambda: {"weight_prior": dist.Uniform(0.0, 1.0)},
}


@pytest.mark.parametrize("name", ON_A_DEVICE)
def test_no_tensor_is_made_on_the_default_device(name, monkeypatch):
    factor = pyro.factor

    def factor_in_place(*arguments):  # Pyro's own would move a finished tensor to the default device
        with torch.device("cpu"):
            factor(*arguments)

    monkeypatch.setattr(pyro, "factor", factor_in_place)
    model, guide = make_pair(**ON_A_DEVICE[name]())
    learned = ws.WSGPLVMGuide(model, collapsed=False)

    def evaluate():
        torch.manual_seed(0)
        results = [gradients(model, guide), bound(model, guide, rows=[0, 1, 5])]
        results.append(Trace_ELBO().loss(model, learned, subsample_size=4))
        if name == "classes":
            results.append(TraceEnum_ELBO(max_plate_nesting=1).loss(model, config_enumerate(learned)))
        return [*results, model(observe=False)["y"]]

    expected = evaluate()
    with torch.device("meta"):
        found = evaluate()
    assert_close(found, expected)


def test_moving_a_model_moves_everything_that_the_bound_reads():
    model = make_model(y=gappy(), conditions=np.arange(7), static=True, **SMOOTH)
    guide = ws.WSGPLVMGuide(model, collapsed=False)
    for module in (*model.to("meta").modules(), *guide.to("meta").modules()):
        assert not [name for name, value in vars(module).items() if isinstance(value, torch.Tensor)]
    assert model.signals().loadings(guide.inducing().loc).is_meta
