"""Collapsed against stochastic SVI, and the variational weights against NUTS.

    python tests/benchmarks/inference_comparison.py --data FOLDER

FOLDER holds wulfert/ (see splits.py). Without it, only the simulated problems run.
"""

import json
import platform
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyro
import reporting
import splits
import torch
from methods import paper_model
from pyro.infer import MCMC, NUTS, Predictive
from pyro.infer.autoguide import init_to_value
from pyro.ops.stats import effective_sample_size

import pyro_wsgplvm as ws

NAMES = ("toy", "wulfert")
RATES = (0.01, 0.03, 0.1, 0.3)  # each method keeps its best


def race(name, folder, steps):
    """Return a table of each method's end, and the bounds along the way, on the first split."""
    data, folds = splits.load(name, folder)
    test = folds[0][1]
    model = paper_model(name, data, test)
    result = ws.compare_inference(model, steps=steps, learning_rates=RATES, progress=False)
    began = time.perf_counter()
    fitted = ws.fit(model, procedure="staged", restarts=1, progress=False)
    table = result.table.copy()
    table.loc["fit (L-BFGS)", ["elbo", "steps", "seconds"]] = (
        fitted.elbo,
        len(fitted.history),
        time.perf_counter() - began,
    )
    posteriors = [*result.posteriors.values(), fitted]
    table["mse_1e-4"] = [1e4 * np.mean((each.weights - data.weights)[test] ** 2) for each in posteriors]
    return table.reset_index().assign(data=name), result.history.assign(data=name)


def against_nuts(draws):
    """NUTS samples u, h and r, at the hyperparameters that the variational fit found."""
    data = ws.datasets.simulate_toy(num_known=20, num_unknown=10, noise=0.05)
    sizes = {"latent_dim": 1, "num_latent_inducing": 3, "num_wavelength_inducing": 8}
    model = ws.WSGPLVM(
        data.spectra[:, ::3], data.hidden_weights(), wavelengths=data.wavelengths[::3], **sizes
    )
    began = time.perf_counter()
    posterior = ws.fit(model, procedure="staged", restarts=1, progress=False)
    fit_seconds = time.perf_counter() - began
    model, guide = posterior.resume()
    model.requires_grad_(False)
    pyro.set_rng_seed(0)
    start = {site: value[0].squeeze(0) for site, value in Predictive(guide, num_samples=1)().items()}
    kernel = NUTS(model, max_tree_depth=5, init_strategy=init_to_value(values=start))
    sampler = MCMC(kernel, num_samples=draws, warmup_steps=draws // 2, disable_progbar=True)
    began = time.perf_counter()
    sampler.run()
    nuts_seconds = time.perf_counter() - began
    chain = sampler.get_samples()["r"][:, data.test, 0]
    sampled = chain.numpy()
    truth = data.weights[data.test, 0]
    mean = posterior.weights[data.test, 0]
    spread = posterior.weights_std[data.test, 0]
    return {
        "variational_rmse": np.sqrt(np.mean((mean - truth) ** 2)),
        "nuts_rmse": np.sqrt(np.mean((sampled.mean(0) - truth) ** 2)),
        "rms_distance_of_means": np.sqrt(np.mean((mean - sampled.mean(0)) ** 2)),
        "mean_nuts_std": sampled.std(0).mean(),
        "median_std_ratio": np.median(spread / sampled.std(0)),
        "least_effective_draws": float(effective_sample_size(chain[None]).min()),
        "divergences": len(sampler.diagnostics()["divergences"]["chain 0"]),
        "variational_seconds": fit_seconds,
        "nuts_seconds": nuts_seconds,
    }


def main():
    parser = reporting.parser(__doc__)
    parser.add_argument("--steps", type=int, default=500, help="of Adam, in each run")
    parser.add_argument("--draws", type=int, default=400, help="of NUTS, after half as many to warm up")
    parser.add_argument("--out", type=Path, default=Path("benchmark-results"))
    options = parser.parse_args()
    torch.set_num_threads(1)
    races = [race(name, options.data, options.steps) for name in NAMES if options.data or name == "toy"]
    table, history = (pd.concat(parts) for parts in zip(*races, strict=True))
    table = table[["data", *table.columns[:-1]]]
    nuts = against_nuts(options.draws)
    record = {
        "machine": f"{platform.platform()}, torch {torch.__version__}, one thread",
        "settings": {"steps": options.steps, "draws": options.draws, "learning_rates": RATES},
        "svi": json.loads(table.to_json(orient="records")),
        "history": json.loads(history.to_json(orient="records")),
        "nuts": nuts,
    }
    options.out.mkdir(parents=True, exist_ok=True)
    (options.out / "inference_comparison.json").write_text(json.dumps(record, indent=1) + "\n")
    print(
        reporting.markdown(table),
        reporting.markdown(pd.DataFrame(nuts.items(), columns=["against NUTS", "value"])),
        sep="\n\n",
    )


if __name__ == "__main__":
    main()
