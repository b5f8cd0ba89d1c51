"""Seconds until each optimiser comes within 1% and 0.1% of the best bound, from the same start.

python tests/benchmarks/convergence.py --data FOLDER
"""

import copy
import time
from functools import partial

import numpy as np
import pandas as pd
import pyro
import reporting
import splits
import torch
from methods import paper_model
from pyro.contrib import gp
from pyro.infer import SVI, Trace_ELBO, TraceMeanField_ELBO

import pyro_wsgplvm as ws
from pyro_wsgplvm.inference.optimisation.run import Run
from pyro_wsgplvm.model.handlers.effects import isolated

RATES = (0.01, 0.03, 0.1)  # each stochastic method keeps its best
STEPS_A_SCORE = 50  # of SVI
OURS = "preconditioned L-BFGS"


def ours(guide):
    """Return the best bound so far, by seconds, in the last stage of ``fit``'s first restart, to its end."""
    prune = guide.model.weights.shape[1] == 1
    bounds = {}
    began = time.perf_counter()

    def note(_stage, bound):
        bounds[time.perf_counter() - began] = bound

    with isolated():
        Run(copy.deepcopy(guide), 1000, 1e-6, note, revive=True, prune=prune).finish()
    return pd.Series(bounds).cummax()


def plain_lbfgs(guide):
    """Like each rival, yield a function that gives the bound after every few steps."""
    loss = ws.CollapsedELBO()(guide.model, guide)
    optimiser = torch.optim.LBFGS(
        loss.parameters(), max_iter=20, history_size=30, line_search_fn="strong_wolfe"
    )

    def closure():
        optimiser.zero_grad()
        value = loss()
        value.backward()
        return value

    while True:
        optimiser.step(closure)
        yield lambda: -loss().item()


def _svi_steps(make_svi, rate, score):
    svi = make_svi(pyro.optim.ClippedAdam({"lr": rate, "lrd": 0.9995, "clip_norm": 1e12}))
    while True:
        for _ in range(STEPS_A_SCORE):
            svi.step()
        yield score


def stochastic(guide, rate):
    guide.learn_inducing()
    svi = partial(SVI, guide.model, guide, loss=Trace_ELBO())
    return _svi_steps(svi, rate, lambda: ws.Posterior(guide.model, guide).elbo)


def contrib_gplvm(guide, rate):
    """Pyro's sparse GPLVM, as in its tutorial. Its bound is estimated from a few draws."""
    start = ws.Posterior(guide.model, guide)
    values = {name: torch.tensor(value) for name, value in start.parameters.items()}
    latents = torch.tensor(start.latents)
    inducing = guide.model.signals.latent_inducing.detach().clone()
    kernel = gp.kernels.RBF(latents.shape[1], values["latent_variance"], values["latent_lengthscale"])
    spectra = guide.model.spectra.T
    noise = values["noise"] ** 2
    gplvm = gp.models.GPLVM(gp.models.SparseGPRegression(latents, spectra, kernel, inducing, noise=noise))
    gplvm.X_loc.data.copy_(latents)
    gplvm.X_scale = torch.tensor(start.latents_std)
    svi = partial(SVI, gplvm.model, gplvm.guide, loss=TraceMeanField_ELBO())
    return _svi_steps(svi, rate, lambda: -TraceMeanField_ELBO(num_particles=4).loss(gplvm.model, gplvm.guide))


def trace(method, guide, budget):
    """Bounds by seconds. Scoring is not timed, and a run that breaks down keeps what it reached."""
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    steps = method(copy.deepcopy(guide))
    seconds = 0.0
    bounds = {}
    while seconds < budget:
        began = time.perf_counter()
        try:
            score = next(steps)
            seconds += time.perf_counter() - began
            bounds[seconds] = score()
        except (StopIteration, torch.linalg.LinAlgError):
            break
    return pd.Series(bounds, dtype=float)


def race(title, model, budget, tuned):
    guide = ws.WSGPLVMGuide(model)
    runs = {
        OURS: ours(guide),
        "torch L-BFGS": trace(plain_lbfgs, guide, budget),
    }
    for name, method in tuned.items():
        tries = {rate: trace(partial(method, rate=rate), guide, budget) for rate in RATES}
        rate = max(tries, key=lambda rate: np.nan_to_num(tries[rate].max(), nan=-np.inf))
        runs[f"{name}, rate {rate}"] = tries[rate]
    best = max(run.max() for run in runs.values())

    def seconds(run, share, target=best):
        close = run[run >= target - share * abs(target)]
        return close.index[0] if len(close) else "not reached"

    return [
        {
            "problem": title,
            "method": name,
            "1%": seconds(run, 0.01),
            "0.1%": seconds(run, 0.001),
            "1% of ours": seconds(run, 0.01, runs[OURS].max()),  # optima may differ
            "bound reached": run.max(),
        }
        for name, run in runs.items()
    ]


def main():
    parser = reporting.parser(__doc__)
    parser.add_argument("--seconds", type=float, default=30, help="for each rival; twice that on oil flow")
    options = parser.parse_args()
    lines = []
    torch.set_num_threads(1)
    for name in ("toy", "wulfert"):
        data, divisions = splits.load(name, options.data)
        lines += race(
            name, paper_model(name, data, divisions[0][1]), options.seconds, {"stochastic SVI": stochastic}
        )
    spectra = splits.load("oil_flow", options.data)[0].spectra
    model = ws.WSGPLVM(spectra, np.ones(len(spectra)), latent_dim=5, num_latent_inducing=50)
    lines += race(
        "oil_flow, one component", model, 2 * options.seconds, {"pyro.contrib.gp GPLVM": contrib_gplvm}
    )
    print(reporting.markdown(pd.DataFrame(lines)))


if __name__ == "__main__":
    main()
