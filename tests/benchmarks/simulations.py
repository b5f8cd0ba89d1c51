"""Families of simulated calibration problems, each with one difficulty that real spectra have."""

import numpy as np
from cases import Case

AXIS = np.linspace(0, 1, 150)
NEW_ROWS = 200


def pure_spectra(rng, count, widths=(0.02, 0.12)):
    """Pure spectra (count x M), each of four overlapping bands."""
    centres = rng.uniform(0.05, 0.95, (count, 4, 1))
    sizes = rng.uniform(*widths, (count, 4, 1))
    heights = rng.uniform(0.2, 1, (count, 4, 1))
    return (heights * np.exp(-0.5 * ((AXIS - centres) / sizes) ** 2)).sum(1)


def _with_noise(rng, spectra, size=0.01):
    return spectra + size * rng.standard_normal(spectra.shape)


def linear(rng, rows):
    """Exactly linear mixtures with white noise."""
    fractions = rng.dirichlet(np.ones(3), rows)
    return _with_noise(rng, fractions @ pure_spectra(rng, 3), 0.02), fractions


def two_decades(rng, rows):
    """Amounts from 0.01 to 1, of which a third are zero."""
    amounts = 10 ** rng.uniform(-2, 0, (rows, 3)) * (rng.random((rows, 3)) > 1 / 3)
    return _with_noise(rng, amounts @ pure_spectra(rng, 3), 0.003), amounts


def shot_noise(rng, rows):
    """Noise that grows with the signal."""
    amounts = rng.uniform(0, 1, (rows, 3))
    spectra = amounts @ pure_spectra(rng, 3, widths=(0.005, 0.03))
    return _with_noise(rng, spectra, 0.002 + 0.04 * np.sqrt(spectra)), amounts


def saturation(rng, rows):
    """Stray light, which flattens the strongest bands."""
    amounts = rng.uniform(0, 1, (rows, 3))
    absorbance = amounts @ pure_spectra(rng, 3)
    return _with_noise(rng, -np.log10(10**-absorbance + 0.03), 0.003), amounts


def interferent(rng, rows):
    """Two components that nobody measured, and a sloping baseline."""
    amounts = rng.uniform(0, 1, (rows, 4))
    baseline = 0.1 * rng.standard_normal((rows, 2)) @ np.stack([np.ones_like(AXIS), AXIS])
    return _with_noise(rng, amounts @ pure_spectra(rng, 4) + baseline, 0.005), amounts[:, :2]


def scatter(rng, rows):
    """A path length and an offset that differ between scans, as in the reflectance of powders."""
    fractions = rng.dirichlet(np.ones(3), rows)
    gains, offsets = rng.standard_normal((2, rows, 1))
    return _with_noise(
        rng, np.exp(0.15 * gains) * fractions @ pure_spectra(rng, 3) + 0.1 * offsets, 0.002
    ), fractions


def shifting(rng, rows):
    """Bands that move and widen with two conditions that nobody logged, as the WS-GPLVM assumes."""
    fractions = rng.dirichlet(np.ones(3), rows)
    centres = rng.uniform(0.1, 0.9, (3, 3, 1))
    shifts, widths = rng.standard_normal((2, rows, 1, 1, 1))
    offsets = AXIS - centres - 0.015 * shifts * rng.standard_normal(centres.shape)
    bands = np.exp(-0.5 * (offsets / (rng.uniform(0.03, 0.1, centres.shape) * np.exp(0.1 * widths))) ** 2)
    return _with_noise(rng, np.einsum("nc,ncbm->nm", fractions, bands), 0.005), fractions


def varied(rng, rows):
    """Like a soil library: twenty constituents in six kinds of sample, scatter, and a curved response."""
    kinds = rng.standard_normal((6, 20))[rng.integers(6, size=rows)]
    amounts = np.exp(0.7 * kinds + 0.6 * rng.standard_normal((rows, 20))) / 20
    absorbance = np.log1p(3 * amounts @ pure_spectra(rng, 20)) * rng.lognormal(0, 0.15, (rows, 1))
    measured = np.column_stack([amounts[:, :3].sum(1), np.tanh(10 * amounts[:, 3]) * amounts[:, 4] ** 0.5])
    return _with_noise(rng, absorbance, 0.001), measured * rng.lognormal(0, 0.03, measured.shape)


FAMILIES = {
    family.__name__: family
    for family in (linear, two_decades, shot_noise, saturation, interferent, scatter, shifting, varied)
}


def simulate(name, rows, seed):
    """Return a case of one family, with that many labelled rows."""
    spectra, values = FAMILIES[name](np.random.default_rng(seed), rows + NEW_ROWS)
    return Case(name, "simulated", spectra[:rows], values[:rows], spectra[rows:], values[rows:], AXIS)
