"""Mixtures whose fractions are known but hidden: real sets, and simulated scenes."""

from functools import partial
from typing import NamedTuple

import numpy as np
import splits
from scipy.ndimage import gaussian_filter

from pyro_wsgplvm import datasets, snv


class Mixtures(NamedTuple):
    spectra: np.ndarray  # N x M
    fractions: np.ndarray  # N x C
    signals: np.ndarray | None = None  # C x M, where they are known


def published(name, folder):
    data, _ = splits.load(name, folder)
    return Mixtures(data.spectra, data.weights)


def of_suite(name, folder, whole=None):
    """With ``whole``, what the labels leave of it is one more component. Blank samples are left out."""
    arrays = np.load(folder / "suite" / f"{name}.npz")
    spectra = np.concatenate([arrays["x"], arrays["x_test"]]).astype(float)
    amounts = np.concatenate([arrays["r"], arrays["r_test"]]).astype(float)
    if whole is not None:
        amounts = np.column_stack([amounts, whole - amounts.sum(1)])
    kept = amounts.sum(1) > 0
    spectra = snv(spectra[kept]) if arrays["snv"] else spectra[kept]
    return Mixtures(spectra, amounts[kept] / amounts[kept].sum(1, keepdims=True))


def peaks(rng, components, rows, wander, channels=120):
    """Return each row's signals (N x C x M), whose peaks change with two conditions, and their mean."""
    axis = np.linspace(0, 1, channels)
    shape = (components, 4, 1)
    centres = rng.uniform(0.05, 0.95, shape)
    widths = rng.uniform(0.03, 0.12, shape)
    heights = rng.uniform(0.2, 1.0, shape)
    shifts = rng.normal(0, 0.012 * wander, shape)
    growths = rng.normal(0, 0.08 * wander, shape)
    first, second = rng.standard_normal((2, rows, 1, 1, 1))
    bands = np.exp(growths * second - 0.5 * ((axis - centres - shifts * first) / widths) ** 2)
    signals = (heights * bands).sum(2)
    return signals, signals.mean(0)


def scene_of_peaks(
    seed, folder=None, *, components=3, rows=1500, alpha=0.5, bright=0.0, wander=0.0, noise=0.01
):
    """Dirichlet fractions of overlapping peaks. ``bright`` is the spread of the logarithm of brightness."""
    rng = np.random.default_rng(seed)
    signals, mean = peaks(rng, components, rows, wander)
    fractions = rng.dirichlet(np.full(components, alpha), rows)
    clean = np.einsum("nc,ncm->nm", fractions, signals) * rng.lognormal(0, bright, (rows, 1))
    return Mixtures(clean + rng.normal(0, noise, clean.shape), fractions, mean)


def landscape(
    seed, folder=None, *, components=4, side=45, sharp=3.0, bright=0.0, vary=0.0, noise=0.005, rocks=False
):
    """Patches of ground with smooth reflectances, each of which varies from pixel to pixel in its own way."""
    rng = np.random.default_rng(seed)
    channels = 150

    def smooth(*shape, widths):
        values = gaussian_filter(rng.standard_normal(shape), widths)
        return values / values.std()

    if rocks:
        table = np.loadtxt(folder / "rock" / "Rock_TEST.tsv")[:, 1:2250:15]
        mean = table[rng.choice(len(table), components, replace=False)]
        mean = mean / mean.max()
    else:
        mean = 0.4 * np.exp(0.5 * smooth(components, channels, widths=(0, 10)))
    cover = np.exp(sharp * smooth(side, side, components, widths=(3, 3, 0))).reshape(-1, components)
    fractions = cover / cover.sum(1, keepdims=True)
    modes = smooth(components, 3, channels, widths=(0, 0, 20))
    changes = np.einsum("nck,ckm->ncm", rng.standard_normal((side**2, components, 3)), modes) / np.sqrt(3)
    clean = np.einsum("nc,ncm->nm", fractions, mean * np.exp(vary * changes))
    clean *= np.exp(bright * smooth(side, side, widths=2)).reshape(-1, 1)
    return Mixtures(clean + rng.normal(0, noise, clean.shape), fractions, mean)


def design(seed, folder=None, *, levels=5, bright=0.0, wander=0.0, noise=0.01):
    """A simplex lattice of three components, as a laboratory would weigh them in."""
    rng = np.random.default_rng(seed)
    steps = [(a, b, levels - a - b) for a in range(levels + 1) for b in range(levels + 1 - a)]
    fractions = np.array(steps) / levels
    signals, mean = peaks(rng, 3, len(steps), wander)
    clean = np.einsum("nc,ncm->nm", fractions, signals) * rng.lognormal(0, bright, (len(steps), 1))
    return Mixtures(clean + rng.normal(0, noise, clean.shape), fractions, mean)


def reaction(seed, folder=None, *, rows=60):
    """A -> B -> C, whose intermediate is never pure."""
    rng = np.random.default_rng(seed)
    times = np.linspace(0, 8, rows)
    first = np.exp(-times)
    second = (np.exp(-0.5 * times) - first) / 0.5
    fractions = np.column_stack([first, second, 1 - first - second])
    signals, mean = peaks(rng, 3, rows, 0.3)
    clean = np.einsum("nc,ncm->nm", fractions, signals)
    return Mixtures(clean + rng.normal(0, 0.01, clean.shape), fractions, mean)


def grains(seed, folder=None, *, components=4, rows=2500, bright=0.0):
    """A Raman map: few components in a pixel, narrow lines that shift, fluorescence and shot noise."""
    rng = np.random.default_rng(seed)
    axis = np.linspace(0, 1, 200)
    centres = rng.uniform(0.03, 0.97, (components, 7, 1)) + rng.normal(0, 0.002, (rows, 1, 1, 1))
    widths = rng.uniform(0.006, 0.02, (components, 7, 1))
    lines = rng.lognormal(0, 0.6, (components, 7, 1)) / (1 + ((axis - centres) / widths) ** 2)
    signals = lines.sum(2) + rng.lognormal(-2, 0.3, (rows, components, 1)) * (1 - axis**2)
    fractions = rng.dirichlet(rng.uniform(0.1, 0.7, components), rows)
    clean = np.einsum("nc,ncm->nm", fractions, signals) * rng.lognormal(0, bright, (rows, 1))
    return Mixtures(rng.poisson(300 * clean) / 300, fractions, signals.mean(0))


def toy(seed, folder=None):
    data = datasets.simulate_toy(seed=seed)
    return Mixtures(data.spectra, data.weights)


# Each takes the data folder.
REAL = {
    "wulfert": partial(published, "wulfert"),
    "alcohols": partial(of_suite, "alcohols"),
    "metal_ions": partial(of_suite, "metal_ions"),
    "salts_interferents": partial(of_suite, "salts_interferents"),
    "emulsions_raman": partial(of_suite, "emulsions_raman", whole=100),
    "wang": partial(published, "wang"),
    "oil_flow": partial(published, "oil_flow"),
    "tecator": partial(published, "tecator"),
    "salts_raman": partial(of_suite, "salts_raman"),
    "emulsions_nir": partial(of_suite, "emulsions_nir", whole=100),
}
# Each takes a seed, and the data folder.
SIMULATED = {
    "peaks": scene_of_peaks,
    "peaks, brightness": partial(scene_of_peaks, bright=0.3),
    "peaks, shapes": partial(scene_of_peaks, wander=1.0),
    "peaks, both": partial(scene_of_peaks, bright=0.3, wander=1.0),
    "peaks, both, five": partial(scene_of_peaks, components=5, bright=0.2, wander=1.0),
    "peaks, both, 40 rows": partial(scene_of_peaks, rows=40, bright=0.2, wander=0.5),
    "peaks, none pure": partial(scene_of_peaks, alpha=3.0, wander=0.3),
    "peaks, well mixed": partial(scene_of_peaks, rows=80, alpha=12.0, wander=0.1),
    "design": design,
    "design, both": partial(design, bright=0.1, wander=0.5),
    "peaks, noisy": partial(scene_of_peaks, alpha=1.0, bright=0.2, noise=0.15),
    "ground, shapes": partial(landscape, vary=0.05),
    "ground, both": partial(landscape, bright=0.25, vary=0.05),
    "ground, both, patchy": partial(landscape, sharp=8.0, bright=0.25, vary=0.1),
    "rocks, brightness": partial(landscape, rocks=True, components=3, bright=0.2),
    "rocks, shapes": partial(landscape, rocks=True, components=3, vary=0.03),
    "rocks, both": partial(landscape, rocks=True, bright=0.15, vary=0.03),
    "ground, both, six": partial(landscape, components=6, sharp=2.0, bright=0.4, vary=0.03),
    "peaks, both, strong": partial(scene_of_peaks, components=4, alpha=0.2, bright=0.5, wander=2.0),
    "the paper's toy": toy,
}
# No default was chosen on the grains or the reaction, nor on any seed from FRESH_SEED on.
FRESH_SEED = 100
SET_ASIDE = {
    "peaks, brightness": SIMULATED["peaks, brightness"],
    "peaks, shapes": SIMULATED["peaks, shapes"],
    "peaks, both": SIMULATED["peaks, both"],
    "peaks, none pure": SIMULATED["peaks, none pure"],
    "ground, shapes": SIMULATED["ground, shapes"],
    "ground, both": SIMULATED["ground, both"],
    "rocks, both": SIMULATED["rocks, both"],
    "design, both": SIMULATED["design, both"],
    "grains, shapes": grains,
    "grains, both": partial(grains, bright=0.3),
    "reaction": reaction,
}
