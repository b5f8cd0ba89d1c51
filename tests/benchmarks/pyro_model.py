"""The Pyro model itself on real spectra: `ws.fit` with every default, and the test rows' weights hidden.

    python tests/benchmarks/pyro_model.py --data FOLDER

The folder also holds suite/, as cases.py describes. Each part's results are kept under --out.
"""

import warnings

import cases
import numpy as np
import pyro
import pyro.distributions as dist
import reporting
import torch
from pyro.infer import MCMC, NUTS

import pyro_wsgplvm as ws
from pyro_wsgplvm.folds import replicate_groups

NUTS_DRAWS = 300


def fit(case):
    """Return the posterior, and the factor from its weights to the case's values."""
    is_closed = np.ptp(case.values.sum(1)) < 0.01 * case.values.sum(1).mean()
    unit = case.values.sum(1).mean() if is_closed else case.values.max(0)
    weights = case.values / (case.values.sum(1, keepdims=True) if is_closed else unit)
    model = ws.WSGPLVM(
        np.vstack([case.spectra, case.new_spectra]),
        np.vstack([weights, np.full_like(case.new_values, np.nan)]),
        wavelengths=case.wavelengths,
        weight_prior=None if is_closed else dist.HalfNormal(1.0),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return ws.fit(model, progress=False), unit


def accuracy(case, posterior, unit):
    new = slice(len(case.spectra), None)
    mean = unit * posterior.weights[new]
    low, high = (unit * end[new] for end in posterior.weights_interval())
    return {
        "MSE / PLS's": case.error(mean) / case.peer_error(["pls"]),
        "coverage %": 100 * case.coverage(low, high),
        "width / RMSE": cases.geometric_mean((high - low).mean(0)) / case.error(mean) ** 0.5,
    }


def with_prior(case, posterior, unit, repeats=10):
    """Give each row an independent measurement of its weights, as precise as its spectrum proved to be."""
    truth = case.new_values / unit
    alone = posterior.predict(case.new_spectra).weights
    spread = np.sqrt(np.mean((alone - truth) ** 2))
    errors = []
    for seed in range(repeats):
        noise = np.random.default_rng(seed).standard_normal(truth.shape)
        noise = (noise - noise.mean(1, keepdims=True)) * (1 - 1 / truth.shape[1]) ** -0.5
        measured = truth + spread * noise
        prior = dist.Normal(torch.tensor(measured), spread * (1 - 1 / truth.shape[1]) ** -0.5)
        both = posterior.predict(case.new_spectra, weight_prior=prior).weights
        errors.append([np.mean((own - truth) ** 2) for own in (both, measured)])
    both, prior_alone = np.mean(errors, 0)
    return {"with a prior: MSE / the better one's": both / min(prior_alone, spread**2)}


def pooled(case, posterior, unit):
    """Scans of one test sample are pooled by the regressor's `groups`, and by NUTS on the Pyro model's."""
    groups = replicate_groups(case.new_values)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        regressor = case.fit()
        by_groups = case.coverage(*regressor.predict_interval(case.new_spectra, groups=groups))
        gain = case.error(regressor.predict(case.new_spectra, groups=groups))
        gain /= case.error(regressor.predict(case.new_spectra))
    likelihood = posterior.likelihood(case.new_spectra, groups)
    shape = groups.max() + 1, case.values.shape[1]

    def samples():
        # In standard errors around the estimates, which spares NUTS most of its adaptation.
        flat = dist.Normal(torch.zeros(shape, dtype=torch.float64), 100.0).to_event(2)
        likelihood.observe("spectra", pyro.deterministic("weights", centre + scale * pyro.sample("z", flat)))

    first = np.unique(groups, return_index=True)[1]
    centre = torch.tensor(likelihood.estimates[first])
    scale = torch.tensor(likelihood.std[first])
    pyro.set_rng_seed(0)
    mcmc = MCMC(NUTS(samples, max_tree_depth=6), NUTS_DRAWS, warmup_steps=150, disable_progbar=True)
    mcmc.run()
    low, high = np.quantile(unit * (centre + scale * mcmc.get_samples()["z"]).numpy(), [0.025, 0.975], 0)
    return {
        "pooled: MSE / one scan's": gain,
        "coverage by groups %": 100 * by_groups,
        "coverage by NUTS %": 100 * case.coverage(low[groups], high[groups]),
    }


def measure(case):
    posterior, unit = fit(case)
    found = accuracy(case, posterior, unit) if case.name != "metal_ions" else {}
    found |= with_prior(case, posterior, unit) if case.name != "metal_ions" else {}
    return found | (pooled(case, posterior, unit) if case.name in ("wang", "metal_ions") else {})


def main():
    arguments = reporting.resumable_parser(__doc__, "pyro-model").parse_args()
    suite = cases.suite(arguments.data)
    chosen = [cases.first_set(name, arguments.data) for name in cases.FIRST_SETS]
    chosen += [suite["alcohols"], suite["metal_ions"]]
    table = reporting.gather(arguments.out, {case.name: (measure, case) for case in chosen})
    print(reporting.markdown(table))
    ratios = table["MSE / PLS's"].dropna()
    print(f"\nGeometric mean of MSE / PLS's: {cases.geometric_mean(ratios):.2f}")


if __name__ == "__main__":
    main()
