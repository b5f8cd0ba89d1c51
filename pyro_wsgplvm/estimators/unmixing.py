"""What a fitted unmixer does. It needs neither torch nor scikit-learn."""

from dataclasses import dataclass
from functools import partial
from os import PathLike
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyro_wsgplvm.arrays import ArrayLike, as_array, probability
from pyro_wsgplvm.estimators.channels import Channels
from pyro_wsgplvm.estimators.deferred import Deferred
from pyro_wsgplvm.estimators.holder import StateHolder
from pyro_wsgplvm.estimators.state import LazyPosterior
from pyro_wsgplvm.predict.streaming import stream
from pyro_wsgplvm.predict.unmixing import Unmixed, UnmixingPredictor

if TYPE_CHECKING:
    from pyro_wsgplvm.inference.posterior import Posterior


@dataclass(frozen=True)
class UnmixerState:
    """Everything that fitting gives an unmixer."""

    channels: Channels
    predictor: UnmixingPredictor
    names: list[Any]  # C
    signal_variance: np.ndarray  # like the predictor's signals
    purest: np.ndarray  # C, the largest fraction of each component among the fitted spectra
    doubts: list[str]  # C, why the data do not pin a component down, or ""
    free_brightness: bool
    equal_peaks: bool  # whether the signals were scaled to one height
    normalised: bool  # whether the spectra had all been scaled to one size
    suggested_components: int
    extrapolation_limit: float
    posterior: LazyPosterior | None


def doubts_in_words(state: UnmixerState) -> str:
    """Give each reason for doubt once, after the components that it concerns. Without any, it is empty."""
    concerned: dict[str, list[str]] = {}
    for name, doubt in zip(state.names, state.doubts, strict=True):
        concerned.setdefault(doubt, []).append(str(name))
    return "; ".join(f"{', '.join(names)}: {doubt}" for doubt, names in concerned.items() if doubt)


def _unmix_chunk(channels: Channels, predictor: UnmixingPredictor, spectra: np.ndarray) -> Unmixed:
    return predictor.predict(channels.prepare(spectra, predictor.seen))


class FittedUnmixer(StateHolder):
    """The fitted state, and the way of new spectra through it."""

    state_: UnmixerState
    n_jobs: int | None
    progress: bool

    def adopt_state(self, state: UnmixerState) -> None:
        """For the library's own use: become a fitted unmixer."""
        self._hold(state, state.channels.names)
        self.n_components_ = len(state.names)
        self.free_brightness_ = state.free_brightness
        self.suggested_components_ = state.suggested_components

    @property
    def components_(self) -> np.ndarray:
        """The C x M pure signals, in the channels within range. NaN marks one that no spectrum had."""
        return self._on_all_channels(self.state_.predictor.signals)

    @property
    def summary_(self) -> pd.DataFrame:
        """Each component's ``purest`` fitted fraction, the ``std`` of a fraction, and any ``doubt``."""
        state = self.state_
        table = {"purest": state.purest, "std": state.predictor.fraction_std, "doubt": state.doubts}
        return pd.DataFrame(table, index=state.names)

    @property
    def posterior_(self) -> "Posterior | None":
        """The fitted Pyro model, for its latents and how the signals change with them. It needs torch.

        It saw a sample of the spectra (``model.names.samples``), each divided by its brightness. The prior of
        their weights came from the same spectra, so its standard deviations are too small: use
        ``transform_interval`` and ``pure_signals`` instead. It is None for a single component.
        """
        lazy = self.state_.posterior
        return None if lazy is None else lazy.posterior

    def pure_signals(self) -> tuple[np.ndarray, np.ndarray]:
        """Return ``components_`` and their variance, which takes in the rotational ambiguity.

        No labels have calibrated it.
        """
        return self.components_, self._on_all_channels(self.state_.signal_variance)

    def transform(self, X: ArrayLike) -> np.ndarray:
        """Return n x C fractions that sum to one, or height x width x C for an image.

        NaN marks a missing channel. A spectrum with only NaN and 0 gets NaN.
        """
        found, shape = self._unmix(X)
        return found.fractions.reshape(shape)

    def transform_interval(self, X: ArrayLike, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and upper ends for each fraction, shaped like ``transform``'s result.

        They span the other solutions that fit as well, widened by the noise at this ``level``. No labels
        have calibrated them, so they need not hold the truth that often.
        """
        deviations = NormalDist().inv_cdf((1 + probability("level", level)) / 2)
        found, shape = self._unmix(X)
        low, high = self.state_.predictor.interval(found, deviations)
        return low.reshape(shape), high.reshape(shape)

    def inverse_transform(self, X: ArrayLike) -> np.ndarray:
        """Return the spectra of ... x C fractions, at the usual brightness and after any preprocessing."""
        signals = self.components_
        fractions = as_array("X", X)
        if fractions.shape[-1:] != (len(signals),):
            raise ValueError(f"X has shape {fractions.shape}. Give {len(signals)} fractions in each row.")
        spectra = fractions @ signals
        if self.state_.normalised and self.free_brightness_:  # a mixture is shorter than its parts
            length = np.sqrt(np.nansum(signals**2, 1)).mean()
            spectra *= length / np.sqrt(np.nansum(spectra**2, -1, keepdims=True))
        return spectra

    def diagnose(self, X: ArrayLike) -> pd.DataFrame:
        """Return a line for each spectrum, or for each pixel in reading order.

        ``q`` is the size of what the signals cannot explain, 1 being typical. ``extrapolation`` is how far
        below zero the lowest fraction would lie if it could. A spectrum beyond either limit, or a blank one,
        is an ``outlier``. ``brightness`` is the spectrum's own factor, or 1 if brightness is fixed.
        """
        state = self.state_
        found, _ = self._unmix(X)
        usual = (found.q <= state.predictor.q_limit) & (found.extrapolation <= state.extrapolation_limit)
        table = {
            "q": found.q,
            "q_limit": state.predictor.q_limit,
            "extrapolation": found.extrapolation,
            "extrapolation_limit": state.extrapolation_limit,
            "brightness": found.brightness,
            "outlier": ~usual,
        }
        return pd.DataFrame(table, index=X.index if isinstance(X, pd.DataFrame) else None)

    def save(self, path: str | PathLike[str]) -> None:
        """Write one file, without pickle, that ``load`` opens. It holds a sample of the spectra too."""
        from pyro_wsgplvm.storage import save  # the layer above, which knows of files

        save(self, path)

    def _unmix(self, X: ArrayLike) -> tuple[Unmixed, tuple[int, ...]]:
        """Return the results in reading order, and the shape that their fractions should have."""
        state = self.state_
        source = state.channels.source(X, type(self).__name__)
        work = partial(_unmix_chunk, state.channels, state.predictor)
        return stream(work, source, n_jobs=self.n_jobs, progress=self.progress), (*source.shape, -1)

    def _on_all_channels(self, values: np.ndarray) -> np.ndarray:
        seen = self.state_.predictor.seen
        whole = np.full((len(values), len(seen)), np.nan)
        whole[:, seen] = values
        return whole


class WSGPLVMUnmixer(Deferred, FittedUnmixer):
    """A loaded unmixer, until it needs scikit-learn."""

    home = "pyro_wsgplvm.estimators.unmixer"
