"""One value and gradient of the bound, beside the paper's formulas and, if it is installed, GPy.

python tests/benchmarks/bound_speed.py --data FOLDER
"""

import importlib.util
import math
import time
from functools import partial

import numpy as np
import pandas as pd
import reporting
import splits
import torch
from methods import paper_model
from threadpoolctl import threadpool_limits

import pyro_wsgplvm as ws
from pyro_wsgplvm.gp.wavelengths import WAVELENGTH_JITTER
from pyro_wsgplvm.model.bound.divergence import analytic_divergence
from pyro_wsgplvm.model.bound.row_moments import row_moments
from pyro_wsgplvm.model.priors.known import RowPrior


def collapsed(guide):
    loss = ws.CollapsedELBO().differentiable_loss(guide.model, guide)
    loss.backward()
    return -loss.item()


def _rbf_expectations(kernel, inducing, loc, variance):
    """For each row: N x points, and N x points x points."""
    width = kernel.lengthscale**2
    gap = inducing[:, None] - inducing
    first = (loc[:, None] - inducing) ** 2 / (width + variance[:, None]) + (variance / width).log1p()[:, None]
    offsets = loc[:, None, None] - (inducing[:, None] + inducing) / 2
    spread = variance[:, None, None]
    second = gap**2 / (2 * width) + 2 * offsets**2 / (width + 2 * spread) + (2 * spread / width).log1p()
    return kernel.variance * (-first.sum(-1) / 2).exp(), kernel.variance**2 * (-second.sum(-1) / 2).exp()


def _gram(kernel, points, jitter):
    return kernel(points, points) + jitter * kernel.variance * torch.eye(len(points), dtype=points.dtype)


def dense(guide, *, each_row):
    """The paper's bound, with a Cholesky factor of size LC.

    ``each_row`` forms every row's dense xi_2 and sums them. Otherwise the rows are summed before the
    Kronecker product, which already uses half of the structure.
    """
    model = guide.model
    process = guide.process()
    sites = guide.distributions()
    (mean, second, loc, variance), _ = row_moments(guide.model, sites, 2)
    latent = process.latent
    smooth = process.wavelength
    y = model.spectra
    noise = process.noise**2
    psi1, psi2 = _rbf_expectations(latent.kernels[0], latent.inducing, loc, variance)
    across = smooth.kernels[0](smooth.locations, smooth.inducing)
    rows = torch.einsum("ncd,nlm->ncldm", second, psi2).flatten(3).flatten(1, 2)
    xi2 = torch.kron(rows.contiguous() if each_row else rows.sum(0, True), (across.T @ across)[None]).sum(0)
    xi1 = torch.einsum("nc,nl,nv->clv", mean, psi1, y @ across).reshape(-1, 1)
    xi0 = second.diagonal(dim1=1, dim2=2).sum() * latent.kernels[0].variance * y.shape[1]
    grams = (
        _gram(latent.kernels[0], latent.inducing, latent.jitter),
        _gram(smooth.kernels[0], smooth.inducing, WAVELENGTH_JITTER),
    )
    prior = torch.block_diag(*[torch.linalg.cholesky(torch.kron(*grams))] * mean.shape[1])
    solve = partial(torch.linalg.solve_triangular, upper=False)
    white = solve(prior, solve(prior, xi2).T)
    factor = torch.linalg.cholesky(torch.eye(len(white), dtype=white.dtype) + white / noise)
    bound = (
        -y.numel() / 2 * torch.log(2 * math.pi * noise)
        - (y.square().sum() + xi0 - white.trace()) / (2 * noise)
        + solve(factor, solve(prior, xi1)).square().sum() / (2 * noise**2)
        - factor.diagonal().log().sum()
    )
    for site, base in model.priors().items():
        bound = bound - analytic_divergence(sites[site], RowPrior(base, model.given(site))).sum()
    bound.backward()
    return bound.item()


def gpy_twin(guide):
    """GPy's Bayesian GPLVM at the guide's parameters."""
    import GPy

    posterior = ws.Posterior(guide.model, guide)
    values = posterior.parameters
    inducing = guide.model.signals.latent_inducing.detach().numpy()
    dimensions = inducing.shape[1]
    twin = GPy.models.BayesianGPLVM(
        guide.model.spectra.numpy(),
        dimensions,
        X=posterior.latents,
        X_variance=posterior.latents_std**2,
        Z=inducing.copy(),
        num_inducing=len(inducing),
        kernel=GPy.kern.RBF(dimensions, values["latent_variance"], values["latent_lengthscale"], ARD=True),
    )
    twin.likelihood.variance = posterior.noise**2
    position = twin.optimizer_array.copy()

    def step():
        position[0] += 1e-13  # or its caches would answer
        return -float(np.squeeze(twin._objective_grads(position)[0]))

    return step


def side_by_side(title, steps, rounds):
    """Medians of CPU time. The methods take turns, and a fast one runs several times in its turn."""
    bounds = {name: step() for name, step in steps.items()}
    times = {name: [] for name in steps}
    for _ in range(rounds):
        for name, step in steps.items():
            turn = time.process_time()
            while (began := time.process_time()) < turn + 0.3:
                step()
                times[name].append(1e3 * (time.process_time() - began))
    ours = np.median(times["CollapsedELBO"])
    return [
        {
            "problem": title,
            "method": name,
            "ms": np.median(own),
            "ratio": np.median(own) / ours,
            "bound": f"{bounds[name]:.3f}",
        }
        for name, own in times.items()
    ]


def main():
    parser = reporting.parser(__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    lines = []
    torch.set_num_threads(1)
    for name in ("wulfert", "rock", "oil_flow"):
        data, divisions = splits.load(name, options.data)
        guide = ws.WSGPLVMGuide(paper_model(name, data, divisions[0][1]))
        steps = {"CollapsedELBO": partial(collapsed, guide)}
        if name != "oil_flow":
            steps["dense"] = partial(dense, guide, each_row=True)
            steps["dense, rows summed first"] = partial(dense, guide, each_row=False)
        lines += side_by_side(name, steps, options.rounds)
    if importlib.util.find_spec("GPy"):
        sizes = {"latent_dim": 5, "num_latent_inducing": 50}
        guide = ws.WSGPLVMGuide(ws.WSGPLVM(data.spectra, np.ones(len(data.spectra)), **sizes))
        guide.model.signals.jitter = 1e-8 / guide.hyperparameters()["latent_variance"].item()  # GPy's
        steps = {"CollapsedELBO": partial(collapsed, guide), "GPy": gpy_twin(guide)}
        with threadpool_limits(1):
            lines += side_by_side("oil_flow, one component", steps, options.rounds)
    print(reporting.markdown(pd.DataFrame(lines)))


if __name__ == "__main__":
    main()
