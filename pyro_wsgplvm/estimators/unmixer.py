"""Blind unmixing as a scikit-learn transformer.

N is the number of rows, M of channels and C of components.
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import _check_feature_names_in

from pyro_wsgplvm.arrays import ArrayLike, as_matrix, whole_number
from pyro_wsgplvm.calibration.gaps import filled
from pyro_wsgplvm.estimators.channels import Channels
from pyro_wsgplvm.estimators.separation import separate
from pyro_wsgplvm.estimators.unmixing import FittedUnmixer, doubts_in_words
from pyro_wsgplvm.model.start.blind import MOST_ROWS
from pyro_wsgplvm.model.start.blind_subspace import suggested_count
from pyro_wsgplvm.predict.streaming import SpectraSource
from pyro_wsgplvm.predict.unmixing import is_blank
from pyro_wsgplvm.signal_prior import SignalPrior

FEWEST_ROWS = 3


class WSGPLVMUnmixer(FittedUnmixer, TransformerMixin, BaseEstimator):
    """Find pure signals and fractions from spectra alone, or with a library of some of the signals.

    A simplex is fitted to the spectra, and a ``WSGPLVM`` then moves its corners. The components are told
    apart by the rows that lack one of them. Where there are too few, ``fit`` warns, and the bands widen.

    Args:
        n_components: How many. By default the suggestion, or the library's rows if they are more.
        signal_prior: A ``SignalPrior``, whose library has the channels and the kind of values of X.
            The rows of a DataFrame name the first components, and need not be as many.
        free_brightness: Whether each spectrum has a factor of its own, as from shade, focus or path length.
            By default the data choose.
        wavelengths: M positions, which ``wavelength_range`` and the library's headers refer to.
        wavelength_range: ``(low, high)`` or a list of such, to use only those channels.
        absorbance: Convert reflectance or transmittance R to log10(1/R).
        snv: Scale each spectrum by standard normal variate.
        latent_dim: The Pyro model's number of latents, which describe changes of shape.
        max_steps: The most L-BFGS steps of its last stage.
        n_jobs: Processes that share the chunks of a large ``transform``.
        random_state: Seeds the choice of rows. The same seed gives the same result.
        progress: Whether to show a bar during a long ``transform``.

    Attributes:
        n_components_: C.
        suggested_components_: The number after which the eigenvalues of the spectra drop the most.
        free_brightness_: Whether brightness was taken to be free.

    Example:
        >>> unmixer = WSGPLVMUnmixer(3, random_state=0).fit(image)  # height x width x channels
        >>> maps = unmixer.transform(image)
        >>> mean, variance = unmixer.pure_signals()
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        signal_prior: SignalPrior | None = None,
        free_brightness: bool | None = None,
        wavelengths: ArrayLike | None = None,
        wavelength_range: Any = None,
        absorbance: bool = False,
        snv: bool = False,
        latent_dim: int = 2,
        max_steps: int = 60,
        n_jobs: int | None = None,
        random_state: int | np.random.RandomState | None = None,
        progress: bool = False,
    ) -> None:
        self.n_components = n_components
        self.signal_prior = signal_prior
        self.free_brightness = free_brightness
        self.wavelengths = wavelengths
        self.wavelength_range = wavelength_range
        self.absorbance = absorbance
        self.snv = snv
        self.latent_dim = latent_dim
        self.max_steps = max_steps
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.progress = progress

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def fit(self, X: ArrayLike, y: Any = None) -> "WSGPLVMUnmixer":
        """Learn from N x M spectra or an image, with NaN for a missing channel. ``y`` is not used.

        Of more than 4,000 spectra, a random sample is read.
        """
        if self.free_brightness is not None and not isinstance(self.free_brightness, bool | np.bool_):
            raise ValueError(f"free_brightness must be True, False or None, not {self.free_brightness!r}.")
        if not isinstance(self.signal_prior, SignalPrior | None):
            raise ValueError("signal_prior must be a SignalPrior, such as SignalPrior(mean=library).")
        # None takes fresh entropy: scikit-learn's helper would draw from NumPy's global state.
        seed = None if self.random_state is None else check_random_state(self.random_state).randint(2**31)
        rng = np.random.default_rng(seed)

        table = self._usable_rows(X, rng)
        channels, spectra = Channels.of(
            table, self.wavelengths, self.wavelength_range, self.absorbance, self.snv
        )
        seen = ~np.isnan(spectra).all(0)
        whole = filled(spectra[:, seen])
        suggested = suggested_count(whole)
        names = self._component_names(suggested)
        prior = self._prepared_prior(channels, seen, names)
        prior.check_spectra(whole, len(names))
        state = separate(
            pd.DataFrame(spectra, index=table.index),
            whole,
            channels=channels,
            names=names,
            suggested=suggested,
            prior=prior,
            free_brightness=self.free_brightness,
            latent_dim=whole_number("latent_dim", self.latent_dim, 0),
            max_steps=whole_number("max_steps", self.max_steps, 1),
            rng=rng,
        )
        self.adopt_state(state)
        doubts = doubts_in_words(state)
        if doubts:
            warnings.warn(
                f"The spectra do not pin every component down ({doubts}). Other signals and "
                "fractions may fit as well. Add purer samples or a library, or try fewer components.",
                stacklevel=2,
            )
        return self

    def transform(self, X: ArrayLike) -> np.ndarray:
        """Return n x C fractions that sum to one, or height x width x C for an image."""
        return super().transform(X)  # set_output wraps only a method of this class itself

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> np.ndarray:
        """Return the components' names: the library's, and otherwise component_1 and so on."""
        names = self.state_.names
        _check_feature_names_in(self, input_features, generate_names=False)
        return np.array(list(map(str, names)), dtype=object)

    def _usable_rows(self, X: ArrayLike, rng: np.random.Generator) -> pd.DataFrame:
        """Return a sample of the spectra that are not blank, indexed by their names or positions."""
        table = _sampled(X, rng)
        _, in_range = Channels.of(table, self.wavelengths, self.wavelength_range, False, False)
        rows = np.flatnonzero(~is_blank(in_range))
        if len(rows) < FEWEST_ROWS:
            raise ValueError(
                f"X has {len(rows)} sample(s) with a spectrum. "
                f"Give at least {FEWEST_ROWS}, and better 20 or more."
            )
        if not isinstance(table, pd.DataFrame):
            table = pd.DataFrame(as_matrix("X", table))
        return table.iloc[np.sort(rng.permutation(rows)[:MOST_ROWS])]

    def _component_names(self, suggested: int) -> list[Any]:
        """Name the C components, after the library's rows where those have names."""
        library = None if self.signal_prior is None else self.signal_prior.mean
        in_library = 0 if library is None else len(library)
        count = max(suggested, in_library)
        if self.n_components is not None:
            count = whole_number("n_components", self.n_components, 1)
        if count < in_library:
            raise ValueError(
                f"The library has {in_library} spectra, which are more than the {count} components. "
                "Leave out those that the mixtures do not hold."
            )
        named = isinstance(library, pd.DataFrame) and library.index.tolist() != list(range(in_library))
        names = library.index.tolist() if named and library is not None else []
        return names + [f"component_{number + 1}" for number in range(len(names), count)]

    def _prepared_prior(self, channels: Channels, seen: np.ndarray, names: list[Any]) -> SignalPrior:
        """Return the prior with a row for each component, prepared as the spectra are."""
        prior = self.signal_prior or SignalPrior()
        if prior.mean is None:
            return prior
        prepared = channels.prepare_prior(prior, names[: len(prior.mean)], seen) or prior
        return prepared.padded(len(names))


def _sampled(X: ArrayLike, rng: np.random.Generator) -> ArrayLike:
    """Return an image or a long array as a table of some of its spectra, without copying all of it."""
    if isinstance(X, list) and np.ndim(X[:1]) > 2:
        X = np.asarray(X)
    shape: Any = getattr(X, "shape", ())
    is_array = isinstance(X, np.ndarray) or hasattr(X, "detach")
    if not is_array or len(shape) < 2 or (len(shape) == 2 and shape[0] <= MOST_ROWS):
        return X
    source = SpectraSource.of("X", X, shape[-1])
    rows = rng.permutation(len(source))
    parts = []
    # A scene may be mostly blank, so reading goes on until there are enough spectra.
    for first in range(0, len(rows), MOST_ROWS):
        some = np.sort(rows[first : first + MOST_ROWS])
        values = source.values[np.unravel_index(some, source.shape)].astype(float)
        for row in some[np.isinf(values).any(1)][:1]:
            source.read(slice(row, row + 1))  # which refuses it by its place in X
        parts.append(pd.DataFrame(values, index=some)[~is_blank(values)])
        if sum(map(len, parts)) >= MOST_ROWS:
            break
    table = pd.concat(parts).sort_index()
    if table.empty:
        raise ValueError("X holds only NaN and 0. Give at least some spectra.")
    return table
