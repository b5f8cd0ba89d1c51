"""What ``CollapsedELBO`` and the guides cannot treat rightly is an error, never a number."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import Trace_ELBO
from pyro.infer.autoguide import AutoDelta, AutoNormal, AutoNormalMessenger
from small_models import bound, known_weights, make_model, make_pair, site, with_factor

import pyro_wsgplvm as ws

SOME_ROWS = torch.arange(7) < 5


def in_plate(program):
    def repeated():
        with pyro.plate("copies", 2, dim=-2):
            program()

    return repeated


def then_sample(program, distribution):
    def longer():
        program()
        pyro.sample("more", distribution)

    return longer


def own_guide(latents, weights=lambda _: dist.Dirichlet(torch.ones(3))):
    def guide():
        with pyro.plate("rows", 7):
            h = pyro.sample("h", latents)
            pyro.sample("r", weights(h))
        return h

    return guide


NORMAL = dist.Normal(torch.zeros(2), 0.5).to_event(1)
REFUSALS = {  # from a model and its guide to a pair that is refused, and the reason given
    "scaled model": (lambda m, g: (poutine.scale(m, 2.0), g), "is scaled"),
    "scaled guide": (lambda m, g: (m, poutine.scale(g, 0.5)), "is scaled"),
    "masked model": (lambda m, g: (poutine.mask(m, mask=False), g), "is masked"),
    "masked guide": (lambda m, g: (m, poutine.mask(g, mask=SOME_ROWS)), "is masked"),
    "outer plate": (lambda m, g: (in_plate(m), in_plate(g)), "further plate"),
    "AutoNormal": (lambda m, g: (m, AutoNormal(m)), "hides its spread"),
    "AutoDelta": (lambda m, g: (m, AutoDelta(m)), "hides its spread"),
    "messenger guide": (lambda m, g: (m, AutoNormalMessenger(m)), "of its own"),
    "learned q(u)": (lambda m, g: (m, ws.WSGPLVMGuide(m, collapsed=False)), "of its own"),
    "conditioned u": (
        lambda m, g: (poutine.condition(m, {"u": site(m, "u")["value"]}), g),
        "conditioned on u",
    ),
    "other spectra": (lambda m, g: (poutine.condition(m, {"y": m.spectra[:3]}), g), "another shape"),
    "unobserved y": (lambda m, g: (poutine.uncondition(m), g), "y to be observed"),
    "another model": (lambda m, g: (lambda: None, g), "no site 'y'"),
    "intervention": (lambda m, g: (poutine.do(m, {"h": torch.zeros(7, 2).double()}), g), "value of 'h'"),
    "blocked u": (lambda m, g: (poutine.block(m, hide=["u"]), g), "value of 'u'"),
    "unguided row site": (lambda m, g: (m, poutine.block(g, hide=["h"])), "lacks the site 'h'"),
    "unguided site": (lambda m, g: (then_sample(m, NORMAL), g), "lacks the site 'more'"),
    "spare site": (lambda m, g: (m, then_sample(g, NORMAL)), "lacks the guide's site 'more'"),
    "discrete site": (lambda *pair: [then_sample(f, dist.Bernoulli(0.5)) for f in pair], "reparameterised"),
    "factor on u": (lambda m, g: (with_factor(m, lambda v: v["u"].sum()), g), "draw of 'u'"),
    "Laplace q(h)": (
        lambda m, g: (m, own_guide(dist.Laplace(torch.zeros(2), 1).to_event(1))),
        "to be Normal",
    ),
    "q(r) given h": (
        lambda m, g: (m, own_guide(NORMAL, lambda h: dist.Dirichlet(h[:, :1].exp().expand(7, 3)))),
        "draw of 'h'",
    ),
    "q(r) off the simplex": (
        lambda m, g: (m, own_guide(NORMAL, lambda _: dist.LogNormal(torch.zeros(3), 1).to_event(1))),
        "prior's support",
    ),
}


@pytest.mark.parametrize("name", REFUSALS)
def test_refusals_give_their_reason(name):
    change, reason = REFUSALS[name]
    model, guide = change(*make_pair())
    with pytest.raises(ValueError, match=reason):
        bound(model, guide)


def test_a_guide_of_the_users_own_is_accepted():
    model, guide = make_pair(weight_guide=lambda: dist.Dirichlet(torch.ones(3)))
    guide.families["h"].loc.data.zero_()
    guide.families["h"].log_scale.data.fill_(np.log(0.5))
    assert bound(model, own_guide(NORMAL)) == pytest.approx(bound(model, guide))


def test_a_minibatch_is_refused_with_the_alternative():
    with pytest.raises(ValueError, match="subsampled.*collapsed=False"):
        bound(*make_pair(), subsample_size=3)


def test_unobserved_spectra_are_refused():
    with pytest.raises(ValueError, match="y to be observed"):
        bound(*make_pair(), observe=False)


def test_a_factor_on_drawn_classes_is_refused():
    model, guide = make_pair(known_weights("classes"), weight_prior=dist.OneHotCategorical(torch.ones(3)))
    with pytest.raises(ValueError, match="draw of 'r'"):
        bound(with_factor(model, lambda values: values["r"][:, 0].sum()), guide)


def test_a_hyperparameter_guided_by_a_rows_draw_is_refused():
    def guide():
        h = own_guide(NORMAL)()
        pyro.sample("noise", dist.LogNormal(h.double().mean(), 0.1))

    with pytest.raises(ValueError, match="draw of 'h'"):
        bound(make_model(noise_prior=dist.HalfNormal(1.0)), guide)


def test_an_autoguide_refuses_minibatches():
    model = make_model()
    guide = AutoNormal(
        model, create_plates=lambda subsample_size: pyro.plate("rows", 7, subsample_size, dim=-1)
    )
    with pytest.raises(ValueError, match="every minibatch"):
        Trace_ELBO().loss(model, guide, subsample_size=5)


def prior_with(name, distribution, subsample_size=None):
    def prior():
        with pyro.plate("batches", 4, subsample_size):
            pyro.sample(name, distribution)
        return dist.Dirichlet(torch.ones(3))

    return prior


@pytest.mark.parametrize(
    ("prior", "reason"),
    [
        (prior_with("u", NORMAL), "Rename it"),
        (prior_with("switch", dist.Bernoulli(0.5)), "is discrete"),
        (prior_with("mean", NORMAL, 2), "subsampled plate"),
    ],
)
def test_sites_that_have_no_automatic_guide(prior, reason):
    with pytest.raises(ValueError, match=reason):
        make_pair(weight_prior=prior)


@pytest.mark.parametrize(
    ("weight_guide", "reason"),
    [
        (lambda: dist.Dirichlet(torch.ones(3, 3)), r"batch shape \(3,\)"),
        (lambda: dist.Normal(torch.zeros(7, 3), 1.0).to_event(1), "prior's support"),
        (lambda: dist.OneHotCategorical(torch.ones(3)), "prior's support"),
        (lambda: dist.LogisticNormal(torch.zeros(2), 1.0), "only some weights known"),
        (lambda: torch.ones(7, 3), "returns a distribution"),
        (dist.Dirichlet(torch.ones(3)), "returns a distribution"),
    ],
)
def test_an_unfit_weight_guide_is_refused_at_once(weight_guide, reason):
    weights = known_weights()
    weights[4, 0] = 0.2
    with pytest.raises((TypeError, ValueError), match=reason):
        ws.WSGPLVMGuide(make_model(weights), weight_guide=weight_guide)


def test_a_weight_guide_without_moments_or_gradients_is_refused():
    q = dist.MixtureSameFamily(dist.Categorical(torch.ones(7, 2)), dist.Dirichlet(torch.ones(7, 2, 3)))
    model, guide = make_pair(weight_guide=lambda: q)
    with pytest.raises(ValueError, match="register_moments"):
        bound(model, guide)
    with pytest.raises(ValueError, match="covers all rows"):
        bound(model, guide, rows=[0, 5])


@pytest.mark.parametrize("rows", [[0, 7], [1, 1], [], [0.5], [True, False], [[0, 1]]], ids=str)
def test_bad_rows(rows):
    with pytest.raises(ValueError, match="rows .*distinct positions"):
        bound(*make_pair(), rows=rows)


def test_other_misuse():
    model, guide = make_pair()
    with pytest.raises(ValueError, match="not both"):
        model(rows=[0, 1], subsample_size=1)
    with pytest.raises(TypeError, match="must be a WSGPLVM"):
        ws.WSGPLVMGuide(poutine.scale(model, 2.0))
    with pytest.raises(ValueError, match="num_draws"):
        ws.CollapsedELBO(num_draws=1)
