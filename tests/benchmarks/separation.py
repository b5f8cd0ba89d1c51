"""Pure signals without pure samples, and weights from four labels and a library.

python tests/benchmarks/separation.py --data FOLDER
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import reporting
import splits

import pyro_wsgplvm as ws

AXIS = np.linspace(0, 1, 50)
CENTRES = np.array([0.3, 0.5, 0.7])
WIDTH = 0.1
NOISE = 0.01
LIBRARY_ERROR = 0.03  # of each spectrum's peak
LIBRARY_CASES = {
    "fixed peaks": {},
    "fixed peaks, a smooth error in the library": {"smooth_error": True},
    "fixed peaks, two of three in the library": {"components": 2},
    "wandering peaks": {"wander": 0.01},
    "fixed peaks, unknown rows in the fit": {"joint": True},
}


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def mixtures(rng, weights, wander):
    """Return the spectra of three peaks that shift together, and their mean signals."""
    centres = CENTRES + wander * rng.normal(size=(len(weights), 1))
    signals = np.exp(-0.5 * ((AXIS - centres[:, :, None]) / WIDTH) ** 2)
    spectra = (weights[:, :, None] * signals).sum(1) + NOISE * rng.normal(size=(len(weights), len(AXIS)))
    return spectra, signals.mean(0)


def without_pure_samples(name, folder):
    """Return the spectra and weights of the mixtures, their axis, and the pure samples' mean spectra."""
    if name.startswith("simulated"):
        rng = np.random.default_rng(int(name.split()[1]))
        weights = rng.dirichlet(np.full(3, 2.0), 60)
        spectra, signals = mixtures(rng, weights, wander=0.03)
        return spectra, weights, AXIS, signals
    if name == "alcohols":
        case = np.load(folder / "suite" / "alcohols.npz")
        spectra = np.vstack([case["x"], case["x_test"]])
        weights = np.vstack([case["r"], case["r_test"]]) / 100
        spectra = ws.snv(spectra) if case["snv"] else spectra
        axis = case["wavelengths"]
    else:
        data, _ = splits.load(name, folder)
        spectra = data.spectra
        weights = data.weights
        axis = data.wavelengths
    pure = weights > 0.999
    measured = np.array([spectra[rows].mean(0) for rows in pure.T])
    return spectra[~pure.any(1)], weights[~pure.any(1)], axis, measured


def pure_signals(name, folder, restarts):
    spectra, weights, axis, measured = without_pure_samples(name, folder)
    least_squares = rms(np.linalg.lstsq(weights, spectra)[0] - measured)
    fits = {
        "fit": ws.fit(ws.WSGPLVM(spectra, weights, wavelengths=axis), restarts=restarts, progress=False),
        "regressor": ws.WSGPLVMRegressor(wavelengths=axis, random_state=0).fit(spectra, weights),
    }
    line = {"least squares' RMS error": least_squares}
    for method, fitted in fits.items():
        mean, variance = fitted.pure_signals()
        line[f"{method}: error ratio"] = rms(mean - measured) / least_squares
        line[f"{method}: % in the band"] = 100 * np.mean(np.abs(mean - measured) < 1.96 * np.sqrt(variance))
    return line


def four_labels(seed, restarts, *, wander=0.0, smooth_error=False, components=3, joint=False):
    """The library has the first ``components`` of the three, each at another brightness.

    The 30 test rows are predicted after the fit, or with ``joint`` are fitted along as unknown rows.
    """
    rng = np.random.default_rng(seed)
    weights = np.vstack([rng.dirichlet(np.full(3, 100.0), 4), rng.dirichlet(np.ones(3), 30)])
    spectra, signals = mixtures(rng, weights, wander)
    errors = rng.normal(size=signals.shape)
    if smooth_error:
        errors = errors @ np.exp(-0.5 * ((AXIS[:, None] - AXIS) / 0.05) ** 2)
    errors *= LIBRARY_ERROR / np.sqrt(np.mean(errors**2, 1, keepdims=True))
    library = (signals + errors) * np.array([[0.5], [2.0], [30.0]])
    library[components:] = np.nan
    labels = np.where(np.arange(len(weights))[:, None] < 4, weights, np.nan)
    fitted = slice(None if joint else 4)
    line = {}
    for name, prior in (("without", None), ("with", ws.SignalPrior(mean=library, std=LIBRARY_ERROR))):
        model = ws.WSGPLVM(spectra[fitted], labels[fitted], wavelengths=AXIS, signal_prior=prior)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The fit cannot be calibrated")
            posterior = ws.fit(model, restarts=restarts, progress=False)
        found = posterior.weights[4:] if joint else posterior.predict(spectra[4:]).weights
        line[f"RMS error {name}"] = rms(found - weights[4:])
    return line


def main():
    parser = reporting.resumable_parser(__doc__, "separation")
    parser.add_argument("--simulations", type=int, default=10)
    parser.add_argument("--restarts", type=int, default=1)
    options = parser.parse_args()
    seeds = range(options.simulations)
    real = [] if options.data is None else ["wulfert", "wang", "alcohols"]
    tasks = {
        f"{name} {options.restarts}": (pure_signals, name, options.data, options.restarts)
        for name in real + [f"simulated {seed}" for seed in seeds]
    }
    print(reporting.markdown(reporting.gather(options.out, tasks)), end="\n\n", flush=True)

    table = []
    for case, settings in LIBRARY_CASES.items():
        tasks = {
            f"{case} {seed} {options.restarts}": (partial(four_labels, **settings), seed, options.restarts)
            for seed in seeds
        }
        means = reporting.gather(options.out, tasks).mean(numeric_only=True)
        table.append({"case": case, **means, "ratio": means["RMS error with"] / means["RMS error without"]})
    print(reporting.markdown(pd.DataFrame(table)))


if __name__ == "__main__":
    main()
