"""Named models in Pyro's store, several models in one program, and other threads."""

import copy
import pickle
import threading

import pyro
import pytest
import torch
from pyro.contrib.autoname import scope
from pyro.infer import MCMC, NUTS, SVI, JitTrace_ELBO, Trace_ELBO
from pyro.optim import Adam
from small_models import SMOOTH, bound, make_model, make_pair, shake, spectra
from torch.nn.utils import parameters_to_vector

import pyro_wsgplvm as ws
from pyro_wsgplvm.model.handlers import parameters
from pyro_wsgplvm.model.handlers.effects import isolated
from pyro_wsgplvm.model.signals import prior as signals


def named_pair(collapsed=True, name="nir", y=None):
    model = ws.WSGPLVM(spectra() if y is None else y, make_model().weights, name=name, **SMOOTH)
    return model, ws.WSGPLVMGuide(model, collapsed=collapsed)


def train(model, guide, elbo=None, optimiser=None, steps=2):
    svi = SVI(model, guide, optimiser or Adam({"lr": 0.1}), elbo or ws.CollapsedELBO())
    for _ in range(steps):
        svi.step()


def position(*modules):
    return parameters_to_vector([p.contiguous() for module in modules for p in module.parameters()]).detach()


def seeded_loss(model, guide):
    torch.manual_seed(1)
    return Trace_ELBO().loss(model, guide)


@pytest.mark.parametrize("collapsed", [True, False])
@pytest.mark.parametrize("load_first", [True, False], ids=["load, then build", "build, then load"])
def test_a_checkpoint_of_the_store_restores_a_named_model(tmp_path, collapsed, load_first):
    pair = named_pair(collapsed)
    untrained = seeded_loss(*pair)
    train(*pair, None if collapsed else Trace_ELBO())
    trained = seeded_loss(*pair)
    store = pyro.get_param_store()
    store.save(tmp_path / "store")
    store.clear()
    if load_first:
        store.load(tmp_path / "store")
    fresh = named_pair(collapsed)
    if not load_first:
        store.load(tmp_path / "store")
    assert seeded_loss(*copy.deepcopy(fresh)) == pytest.approx(trained, rel=1e-12)
    assert seeded_loss(*fresh) == pytest.approx(trained, rel=1e-12) != untrained


def test_learning_rates_and_optimiser_states_go_by_name():
    model, guide = named_pair()
    before = position(model), position(guide)
    optimiser = Adam(lambda name: {"lr": 0.1 if name.startswith("nir.guide.") else 0.0})
    train(model, guide, optimiser=optimiser)
    assert torch.equal(position(model), before[0])
    assert not torch.equal(position(guide), before[1])
    assert {"nir.guide.families.h.loc", "nir.signals.latent_inducing"} <= set(optimiser.get_state())
    assert torch.equal(pyro.param("nir.guide.families.h.loc"), guide.families["h"].loc)
    assert bound(*pickle.loads(pickle.dumps((model, guide)))) == bound(model, guide)


def test_a_copy_keeps_its_own_values_and_takes_over_the_name():
    pair = named_pair()
    twin = copy.deepcopy(pair)
    shake(twin[1])
    expected = position(*twin)
    with isolated():
        train(*copy.deepcopy(twin))
    assert torch.equal(pyro.param("nir.guide.families.h.loc"), pair[1].families["h"].loc)
    assert bound(*twin) != bound(*pair)
    assert torch.equal(position(*twin), expected)
    assert torch.equal(position(*named_pair()), position(*pair))  # the last to be called


def test_a_name_that_holds_another_size_is_refused():
    named_pair()
    with pytest.raises(ValueError, match="'nir.signals.latent_inducing'.*clear_param_store"):
        make_model(name="nir")
    with pytest.raises(ValueError, match="name must be"):
        make_model(name=3)


def together(first, second):
    def both():
        scope(first, prefix="a")()
        scope(second, prefix="b")()

    return both


@pytest.mark.parametrize("names", [(None, None), ("nir", "raman")], ids=["unnamed", "named"])
def test_two_models_in_one_svi_train_as_they_would_apart(names):
    pairs = [named_pair(name=name, y=scale * spectra()) for name, scale in zip(names, (1, 2), strict=True)]
    apart = copy.deepcopy(pairs)
    joint = [together(*parts) for parts in zip(*pairs, strict=True)]
    assert bound(*joint) == pytest.approx(bound(*pairs[0]) + bound(*pairs[1]), rel=1e-12)
    train(*joint)
    for pair, twin in zip(pairs, apart, strict=True):
        train(*twin)
        torch.testing.assert_close(position(*pair), position(*twin))


def test_two_models_of_one_name_in_one_program_are_refused():
    with pytest.raises(ValueError, match="Name them apart"):
        train(*(together(*parts) for parts in zip(named_pair(), named_pair(), strict=True)))


@pytest.mark.parametrize("name", [None, "nir"])
@pytest.mark.filterwarnings("ignore:.*jit.trace.*:DeprecationWarning")
def test_the_jit_is_refused_by_name(name):
    model, guide = named_pair(collapsed=False, name=name)
    with pytest.raises(ValueError, match="JIT"):
        train(model, guide, JitTrace_ELBO(ignore_jit_warnings=True))
    with pytest.raises(ValueError, match="JIT"):
        MCMC(NUTS(model, jit_compile=True, ignore_jit_warnings=True), 1, disable_progbar=True).run()


def test_building_waits_for_a_program_in_another_thread():
    built = threading.Event()
    builder = threading.Thread(target=lambda: (make_pair(), built.set()))
    with isolated():
        builder.start()
        assert not built.wait(0.1)
    builder.join()
    assert built.is_set()


def test_a_state_dict_with_values_for_the_gaps_loads():
    model = make_model()
    saved = shake(make_model()).state_dict()
    model.load_state_dict(saved | {"imputed": torch.zeros(0)})
    torch.testing.assert_close(model.state_dict(), saved)


@pytest.mark.parametrize("options", [{}, {"wavelengths": SMOOTH["wavelengths"]}], ids=["plain", "smooth"])
def test_a_float32_model_keeps_the_digits_of_the_collapsed_bound(monkeypatch, options):
    monkeypatch.setattr(signals, "WAVELENGTH_JITTER", signals.SINGLE_PRECISION_JITTER)
    y = 100 + 0.01 * spectra()  # float32 loses the residuals in this sum of squares
    y[1, 2] = float("nan")
    model, guide = make_pair(y=y, static=True, jitter=1e-5, noise_scale=[1, 2, 1, 1, 3], **options)
    expected = bound(model, guide)
    model.float()
    guide.float()
    assert bound(model, guide) == pytest.approx(expected, rel=1e-5)
    guide.learn_inducing()
    assert Trace_ELBO().differentiable_loss(model, guide).dtype == torch.float32


def test_parameters_are_not_announced_when_nothing_listens(monkeypatch):
    pair = make_pair()
    announced = []
    monkeypatch.setattr(parameters, "_param", lambda *_, name, **__: announced.append(name))
    with isolated():
        bound(*pair)
        assert not announced
        with pyro.poutine.trace(param_only=True):
            bound(*pair)
    assert "wsgplvm_guide.families.h.loc" in announced
