"""Real calibration problems, each with one split, and their tuned peers' errors."""

import json
import warnings
from dataclasses import dataclass, replace

import numpy as np
import peers
import splits

import pyro_wsgplvm as ws
from pyro_wsgplvm.estimators.labels import Labels
from pyro_wsgplvm.folds import replicate_groups, user_groups

FIRST_SETS = ("wulfert", "tecator", "wang")
# These were kept out of the choice of defaults, as docs/results.md describes.
SET_ASIDE = ("emulsions_nir", "salts_raman", "fish_oil", "cassava_year", "tablets_scale")


@dataclass(frozen=True)
class Case:
    name: str
    kind: str
    spectra: np.ndarray
    values: np.ndarray
    new_spectra: np.ndarray
    new_values: np.ndarray
    wavelengths: np.ndarray
    groups: np.ndarray | None = None
    published: dict | None = None  # each peer's mean squared errors, where the suite gives them

    @property
    def replicates(self):
        return (
            replicate_groups(self.values)
            if self.groups is None
            else user_groups(self.groups, len(self.values))
        )

    def error(self, predicted, rows=slice(None)):
        """The geometric mean of the targets' mean squared errors."""
        return geometric_mean(((predicted - self.new_values[rows]) ** 2).mean(0))

    def coverage(self, low, high, rows=slice(None)):
        return float(np.mean((low <= self.new_values[rows]) & (self.new_values[rows] <= high)))

    def interval_score(self, low, high):
        """Winkler's at 95%, as a geometric mean over the targets."""
        misses = np.maximum(low - self.new_values, 0) + np.maximum(self.new_values - high, 0)
        return geometric_mean((high - low + 40 * misses).mean(0))

    def possible(self, predicted):
        """The peers get the benefit of the bounds too."""
        labels = Labels.of(self.values, list(range(self.values.shape[1])))
        return labels.decode((predicted - labels.offset) / labels.unit)

    def pls(self):
        found = peers.tuned_pls(self.spectra, self.values, self.new_spectra, self.replicates)
        return found._replace(mean=self.possible(found.mean))

    def peer_error(self, names=("pls", "gp")):
        """That of the better of these peers."""
        if self.published is not None:
            return min(geometric_mean(self.published[name]) for name in names)
        predictions = [self.pls().mean]
        if "gp" in names:
            predictions.append(self.possible(peers.tuned_gp(self.spectra, self.values, self.new_spectra)))
        return min(map(self.error, predictions))

    def with_samples(self, count, seed):
        """Keep one spectrum of each of that many random training samples."""
        rng = np.random.default_rng(seed)
        groups = self.replicates
        rows = [
            rng.choice(np.flatnonzero(groups == group)) for group in rng.permutation(groups.max() + 1)[:count]
        ]
        return replace(
            self, spectra=self.spectra[rows], values=self.values[rows], groups=None, published=None
        )

    def spoiled(self):
        """Return the case with two random rows' values swapped, and with one spectrum replaced by noise."""
        rng = np.random.default_rng(0)
        first = rng.integers(len(self.values))
        second = rng.choice(np.flatnonzero(self.replicates != self.replicates[first]))
        swapped = self.values.copy()
        swapped[[first, second]] = swapped[[second, first]]
        junk = self.spectra.copy()
        junk[first] = junk.mean() + junk.std() * rng.standard_normal(junk.shape[1])
        return {"swap": replace(self, values=swapped), "junk": replace(self, spectra=junk)}

    def fit(self, kind=ws.WSGPLVMRegressor):
        """The default estimator."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            return kind(wavelengths=self.wavelengths, random_state=0).fit(
                self.spectra, self.values, self.groups
            )


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))


def first_set(name, folder):
    """The first split of one of the README's sets."""
    data, divisions = splits.load(name, folder)
    train, test = divisions[0]
    parts = data.spectra[train], data.weights[train], data.spectra[test], data.weights[test]
    return Case(name, "first", *parts, data.wavelengths)


def suite(folder):
    """By name, each .npz in folder/suite: x, r, x_test, r_test, wavelengths, kind, snv and perhaps groups."""
    published = json.loads((folder / "suite" / "peers.json").read_text())
    cases = {}
    for path in sorted((folder / "suite").glob("*.npz")):
        arrays = np.load(path)
        kind = str(arrays["kind"])
        prepare = ws.snv if arrays["snv"] else np.asarray
        shape = (lambda values: values) if kind.startswith("class") else (lambda v: v.reshape(len(v), -1))
        parts = [
            (prepare(arrays[spectra].astype(float)), shape(arrays[values]))
            for spectra, values in (("x", "r"), ("x_test", "r_test"))
        ]
        groups = arrays.get("groups")
        cases[path.stem] = Case(
            path.stem, kind, *parts[0], *parts[1], arrays["wavelengths"], groups, published.get(path.stem)
        )
    return cases
