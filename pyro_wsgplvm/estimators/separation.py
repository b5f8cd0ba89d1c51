"""The steps of a fit without labels: the simplex, the Pyro model that moves its corners, and the doubt.

N is the number of rows, M of channels and C of components.
"""

import warnings
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from pyro.distributions import Dirichlet

from pyro_wsgplvm.calibration.gaps import fit_filler
from pyro_wsgplvm.calibration.limits import EXTRAPOLATION_LIMIT, Q_POWER, limit_of
from pyro_wsgplvm.estimators.ambiguity import Ambiguity, are_normalised
from pyro_wsgplvm.estimators.channels import Channels
from pyro_wsgplvm.estimators.state import LazyPosterior
from pyro_wsgplvm.estimators.unmixing import UnmixerState
from pyro_wsgplvm.inference.fitting import fit
from pyro_wsgplvm.model.start import blind_subspace as subspace
from pyro_wsgplvm.model.start.blind import BlindStart, blind_start, regressed_signals
from pyro_wsgplvm.model.wsgplvm import WSGPLVM
from pyro_wsgplvm.predict.unmixing import UnmixingPredictor, residuals
from pyro_wsgplvm.signal_prior import SignalPrior

MODEL_ROWS = 150  # that the Pyro model sees; it has only C corners to move
TYPICAL_SPREAD = 0.2  # r (1 - r), which turns a fraction's variance into a Dirichlet's concentration
LEAST_CONCENTRATION = 0.2
LARGEST_MOVE = 0.9  # of the corners, in fractions; at 1 two of them could meet, as those made of noise do
EXTRAPOLATION_STD = 4.0  # below zero, beyond which a fraction makes an outlier
FAINT = 0.04  # of the last suggested eigenvalue; a real component seldom has less
UNLIKE_LIBRARY = 3.0  # times its stated error, a library spectrum differs from the signal that was found


def separate(
    table: pd.DataFrame,
    spectra: np.ndarray,
    *,
    channels: Channels,
    names: list[Any],
    suggested: int,
    prior: SignalPrior,
    free_brightness: bool | None,
    latent_dim: int,
    max_steps: int,
    rng: np.random.Generator,
) -> UnmixerState:
    """Fit the prepared spectra.

    Args:
        table: N x M, NaN where a channel is missing.
        spectra: The same with the gaps filled, and without the channels that no row has.
        channels: How they were prepared.
        names: Of the C components.
        suggested: The number of components that the eigenvalues suggest.
        prior: On the channels of ``spectra``.
        free_brightness: None lets the data choose.
        latent_dim: Of the Pyro model.
        max_steps: Of its last stage.
        rng: For the choice of rows and the starts.
    """
    count = len(names)
    seen = table.notna().any().to_numpy()
    _refuse_too_many(spectra, count)
    normalised = are_normalised(table.to_numpy())
    seed = int(rng.integers(2**31))
    found = blind_start(
        spectra, count, prior, free_brightness=free_brightness, normalised=normalised, seed=seed
    )
    _warn_of_too_many(found, spectra[found.rows], suggested)
    if count > 1 and (normalised or found.equal_peaks):
        cause = (
            "The spectra are normalised"
            if normalised
            else "One component is so dark that it looks like shade"
        )
        warnings.warn(
            f"{cause}, which hides how strong each signal is. The signals get one size, so the fractions are "
            "parts of the signal, not of the area or the mass.",
            stacklevel=3,
        )
    table = table.iloc[found.rows, seen]
    spectra = spectra[found.rows]

    lazy = None
    if count > 1:
        model = _model(found, pd.DataFrame(spectra, index=table.index), names, prior, latent_dim, rng)
        with warnings.catch_warnings():
            # The corners settle long before the latents do, and ``Ambiguity`` judges the result.
            warnings.simplefilter("ignore", UserWarning)
            posterior = fit(model, restarts=1, procedure="staged", max_steps=max_steps, progress=False)
        found = _with_corners(found, posterior.pure_signals()[0], spectra, prior)
        lazy = LazyPosterior(partial(copy, posterior))
    _compare_with_library(found.signals, prior, names)

    ambiguity = Ambiguity.of(found, spectra, prior, normalised, rng)
    amounts = found.demixing.amounts(spectra)
    errors = (spectra - amounts @ found.signals) / found.noise_scale
    sizes = residuals(errors, amounts.sum(1), spectra.shape[1])
    typical = max(float(np.median(sizes)), subspace.ROUND_OFF * np.square(spectra / found.noise_scale).mean())
    predictor = UnmixingPredictor(
        seen=seen,
        filler=fit_filler(spectra, table.isna().to_numpy()),
        demixing=found.demixing,
        signals=found.signals,
        noise_scale=found.noise_scale,
        fraction_std=ambiguity.fraction_std,
        size_std=ambiguity.size_std,
        alternatives=ambiguity.alternatives,
        typical_residual=typical,
        q_limit=max(limit_of(sizes / typical, Q_POWER, len(sizes)), 1.0),
    )
    return UnmixerState(
        channels=channels,
        predictor=predictor,
        names=names,
        signal_variance=ambiguity.signal_variance,
        purest=found.demixing.fractions(spectra).max(0),
        doubts=ambiguity.reasons,
        free_brightness=bool(found.free_brightness),
        equal_peaks=bool(found.equal_peaks),
        normalised=normalised,
        suggested_components=suggested,
        extrapolation_limit=max(EXTRAPOLATION_LIMIT, EXTRAPOLATION_STD * float(ambiguity.fraction_std.max())),
        posterior=lazy,
    )


def _refuse_too_many(spectra: np.ndarray, count: int) -> None:
    """Refuse more components than even noise-free spectra could be made of."""
    variances = subspace.principal_axes(spectra - spectra.mean(0))[0]
    size = max(variances[0], subspace.ROUND_OFF * np.square(spectra).sum(1).mean())
    most = 1 + int((variances > 10 * subspace.ROUND_OFF * size).sum())
    if count > most:
        rows, channels = spectra.shape
        raise ValueError(
            f"{count} components are more than the data have: {rows} spectra of {channels} feature(s) "
            f"vary in only {most - 1} directions. Ask for at most {most} components."
        )


def _warn_of_too_many(found: BlindStart, spectra: np.ndarray, suggested: int) -> None:
    """Warn of components that are within the noise, or far weaker than the suggested ones."""
    count = len(found.signals)
    squares = subspace.principal_axes(spectra / found.noise_scale)[0]
    if found.axes_above_noise < count - 1:
        reason = f"They hold {found.axes_above_noise + 1} above their noise"
    elif 1 < suggested < count <= len(squares) and squares[count - 1] < FAINT * squares[suggested - 1]:
        reason = f"Their eigenvalues drop steeply after {suggested}"
    else:
        return
    warnings.warn(
        f"{count} components are more than the spectra show. {reason}, and any further one may be noise, "
        "shade, or a change in another's shape.",
        stacklevel=4,
    )


def _model(
    start: BlindStart,
    table: pd.DataFrame,
    names: list[Any],
    prior: SignalPrior,
    latent_dim: int,
    rng: np.random.Generator,
) -> WSGPLVM:
    """Return the Pyro model of some rows, whose weights are expected where the simplex put them.

    Under a flat prior the latents take over part of the composition, and the fractions get worse.
    """
    brightness = start.demixing.amounts(table.to_numpy()).sum(1)
    bright = np.flatnonzero(brightness > subspace.DARKEST)
    fractions = start.demixing.fractions(table.to_numpy())
    # Each component's purest row comes first, so that a rare one is not missed.
    purest = bright[fractions[bright].argmax(0)]
    rows = np.unique(np.concatenate([purest, rng.permutation(bright)[: MODEL_ROWS - len(purest)]]))
    certainty = TYPICAL_SPREAD / np.square(start.demixing.noise).mean()
    # A concentration of 1 would draw the many pure pixels of a scene inwards.
    concentration = (1 - start.absence).clip(LEAST_CONCENTRATION) + certainty * fractions[rows]
    return WSGPLVM(
        table.iloc[rows] / brightness[rows, None],
        pd.DataFrame(np.nan, index=table.index[rows], columns=names),
        latent_dim=latent_dim,
        noise_scale=start.noise_scale,
        weight_prior=Dirichlet(torch.from_numpy(concentration)),
        signal_prior=prior,
        static=True,
    )


def _with_corners(
    start: BlindStart, corners: np.ndarray, spectra: np.ndarray, prior: SignalPrior
) -> BlindStart:
    """Take C x M ``corners`` for pure, and regress all the spectra on the amounts that follow."""
    amounts = start.demixing.amounts(corners)
    moves = amounts / amounts.sum(1, keepdims=True) - np.eye(len(corners))
    if not np.linalg.norm(moves, 2) < LARGEST_MOVE:
        return start
    demixing = start.demixing.with_corners(corners)
    signals = regressed_signals(demixing.amounts(spectra), spectra, prior.nonnegative)
    return replace(start, demixing=demixing, signals=signals)


def _compare_with_library(signals: np.ndarray, prior: SignalPrior, names: list[Any]) -> None:
    """Warn of a library spectrum that no brightness brings near its component's signal."""
    for row in np.flatnonzero(prior.in_library):
        given = np.asarray(prior.mean)[row]
        signal = signals[row]
        factor = max(signal @ given, 0) / (signal @ signal)
        difference = np.sqrt(np.square(given - factor * signal).mean())
        if difference > UNLIKE_LIBRARY * prior.absolute_std[row]:
            warnings.warn(
                f"The signal found for {names[row]} differs from its library spectrum by "
                f"{difference / np.abs(given).max():.0%} of the peak. "
                "The mixtures may not hold that substance.",
                stacklevel=4,
            )
