"""Rates of A -> B -> C from spectra without labels, against variable projection.

python tests/benchmarks/kinetics.py
"""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import reporting
import torch
from scipy import optimize

import pyro_wsgplvm as ws

TIMES = np.linspace(0, 6, 40)
AXIS = np.linspace(0, 1, 50)
RATES = np.array([1.0, 0.4])
GUESSES = np.array([1.35, 0.27])  # the priors' medians, and where variable projection starts
CENTRES = np.array([0.35, 0.5, 0.65])
WIDTH = 0.09
NOISE = 0.005
WANDER = 0.01  # the standard deviation of a peak's position
CASES = {
    "wandering": {},
    "drifting": {"drift": 0.8},
    "correlated-noise": {"wander": 0.0, "noise_correlation": 0.8},
    "each-peak-wandering": {"shifts": 3},
}


def fractions(first, second, times):
    """Return N x 3 fractions, from tensors."""
    a = torch.exp(-first * times)
    b = first / (second - first) * (a - torch.exp(-second * times))
    return torch.stack([a, b, 1 - a - b], -1)


def rate_law():
    medians = torch.tensor(GUESSES)
    first = pyro.sample("k1", dist.LogNormal(medians[0].log(), 0.5))
    second = pyro.sample("k2", dist.LogNormal(medians[1].log(), 0.5))
    return dist.Delta(fractions(first, second, torch.tensor(TIMES)), event_dim=1)


def series(rng, columns, correlation):
    """Return N x columns standard normals, each correlated with the one in the scan before."""
    values = rng.normal(size=(len(TIMES), columns))
    for scan in range(1, len(TIMES)):
        values[scan] = correlation * values[scan - 1] + np.sqrt(1 - correlation**2) * values[scan]
    return values


def simulate(seed, wander=WANDER, shifts=1, drift=0.0, noise_correlation=0.0):
    rng = np.random.default_rng(seed)
    centres = CENTRES + wander * series(rng, shifts, drift)
    signals = np.exp(-0.5 * ((AXIS - centres[:, :, None]) / WIDTH) ** 2)
    weights = fractions(*RATES, torch.tensor(TIMES)).numpy()
    noise = NOISE * series(rng, len(AXIS), noise_correlation)
    return (weights[:, :, None] * signals).sum(1) + noise


def variable_projection(spectra):
    """Return the logarithms of the rates, and their usual standard errors."""

    def residuals(log_rates):
        weights = fractions(*np.exp(log_rates), torch.tensor(TIMES)).numpy()
        return (spectra - weights @ np.linalg.lstsq(weights, spectra)[0]).ravel()

    found = optimize.least_squares(residuals, np.log(GUESSES))
    variance = 2 * found.cost / (spectra.size - len(CENTRES) * len(AXIS) - len(RATES))
    return found.x, np.sqrt(variance * np.diag(np.linalg.inv(found.jac.T @ found.jac)))


def one_series(seed, options, latent_dim, restarts):
    """Return each method's errors in the logarithms of the rates, and whether its 95% intervals hold them."""
    spectra = simulate(seed, **options)
    estimate, error = variable_projection(spectra)
    unknown = np.full((len(TIMES), len(CENTRES)), np.nan)
    model = ws.WSGPLVM(spectra, unknown, weight_prior=rate_law, latent_dim=latent_dim)
    posterior = ws.fit(model, restarts=restarts, progress=False)
    # The rates' posterior is normal in their logarithms.
    sites = posterior.guide.extras
    ours = np.array([loc.item() for loc in sites.locs])
    spreads = np.exp([log_scale.item() for log_scale in sites.log_scales])
    line = {}
    for method, centre, spread in (("projection", estimate, error), ("fit", ours, spreads)):
        for name, miss, own in zip(("k1", "k2"), centre - np.log(RATES), spread, strict=True):
            line[f"{method} {name} error"] = float(miss)
            line[f"{method} {name} held"] = bool(abs(miss) < 1.96 * own)
    return line


def summary(lines):
    result = {"series": len(lines)}
    for method in ("projection", "fit"):
        errors = lines[[f"{method} k1 error", f"{method} k2 error"]].to_numpy()
        result[f"{method}: RMS error %"] = 100 * np.sqrt(np.mean(errors**2))
        for name in ("k1", "k2"):
            result[f"{method}: % holding {name}"] = 100 * lines[f"{method} {name} held"].mean()
    return result


def main():
    parser = reporting.resumable_parser(__doc__, "kinetics")
    parser.add_argument("--series", type=int, default=40)
    parser.add_argument("--first-seed", type=int, default=200, help="those below 140 informed the method")
    parser.add_argument("--latent-dim", type=int, default=2)
    parser.add_argument("--restarts", type=int, default=1)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    options = parser.parse_args()
    settings = (options.latent_dim, options.restarts)
    table = []
    for case in options.cases:
        tasks = {
            f"{case} {seed} {settings}": (one_series, seed, CASES[case], *settings)
            for seed in range(options.first_seed, options.first_seed + options.series)
        }
        table.append({"case": case} | summary(reporting.gather(options.out, tasks)))
    print(reporting.markdown(pd.DataFrame(table)))


if __name__ == "__main__":
    main()
