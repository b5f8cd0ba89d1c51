"""Choose the samples whose reference values would teach a calibration most: an I-optimal design."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import savgol_filter
from sklearn.utils.extmath import randomized_svd

from pyro_wsgplvm.arrays import ArrayLike, aligned_columns, aligned_rows, as_matrix, thinned, whole_number
from pyro_wsgplvm.folds import replicate_groups, user_groups
from pyro_wsgplvm.parallel import single_threaded

WINDOW = 11  # channels of the Savitzky-Golay derivatives
NOISE = 0.01  # variance of a reference value about the linear model, over the mean prior variance
JUNK_DISTANCE = 8.0  # from the median spectrum, over the distance within which three quarters lie
MOST_MISSING = 0.2  # of the channels that the other spectra have
MOST_COMPONENTS = 100  # principal components of the spectra, and of each derivative
MOST_TARGETS = 1000  # spectra over which the prediction variance is averaged
MOST_TRIALS = 20_000  # candidates tried in one pass over the design, which bounds its time
EXCHANGE_PASSES = 3
MOST_EXCHANGED = 50  # in a larger design, no single choice matters
NAMED_ROWS = 12  # in the warning


def select_samples(
    spectra: ArrayLike, count: int, labelled: Any = None, groups: ArrayLike | None = None
) -> np.ndarray:
    """Return the row numbers of the samples to send to the laboratory, the most useful first.

    They leave a linear model of the spectra, and of their first two derivatives, least uncertain over the
    pool. So they span its variation, but pass over a lone oddity. The same choice suits transfer standards.
    Empty, flat and wild spectra are never chosen, and a warning names them. The result is repeatable.

    Args:
        spectra: The pool, N x M, NaN for a missing channel, prepared as the model will see them. If
            ``labelled`` is a fitted estimator, they are as it takes them, and it prepares them.
        count: How many samples to choose.
        labelled: What has reference values already, which the choice then complements: row numbers, N
            booleans, further spectra (L x M), or a fitted estimator.
        groups: N labels that mark scans of one sample. All the rows of a chosen sample are returned, side by
            side. Without groups there are ``count`` rows, of which no two are identical.

    Example:
        >>> rows = select_samples(spectra, 12)
        >>> further = select_samples(spectra, 5, labelled=rows)
    """
    count = whole_number("count", count, 1)
    pool, known = _pool_and_known(spectra, labelled)
    contents = replicate_groups(np.vstack([pool, known]).astype(np.float32))  # blind to rounding
    samples = contents[: len(pool)]
    if groups is not None:
        samples = user_groups(aligned_rows("groups", groups, spectra), len(pool))
    done = np.isin(samples, samples[np.isin(contents[: len(pool)], contents[len(pool) :])])

    with single_threaded():
        views, sound = _sound_views(np.vstack([pool, known]))
        usable = sound[: len(pool)]
        _warn_of_junk(spectra, ~usable)
        # A sample is offered by its first sound scan, unless that is a copy of another sample's.
        rows = np.flatnonzero(usable & ~done)
        rows = rows[np.unique(samples[rows], return_index=True)[1]]
        if count > len(rows):
            raise ValueError(
                f"count is {count}, but there are only {len(rows)} distinct samples to choose from that have "
                "a usable spectrum and no reference value yet."
            )
        features = np.zeros((len(sound), 0))
        for view in views:
            features = np.hstack([features, _features(view, sound, count + sound[len(pool) :].sum())])
        features /= np.sqrt(np.square(features[sound]).sum(1).mean()) or 1
        features = np.column_stack([features, np.ones(len(features))])
        scans = features[: len(pool)][usable]
        means = pd.DataFrame(scans).groupby(samples[usable]).mean().loc[samples[rows]].to_numpy()
        chosen = rows[
            _design(means, thinned(scans, MOST_TARGETS), features[len(pool) :][sound[len(pool) :]], count)
        ]
    if groups is None:
        return chosen
    return np.concatenate([np.flatnonzero(samples == sample) for sample in samples[chosen]])


def _pool_and_known(spectra: ArrayLike, labelled: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the N x M pool, and the L x M spectra that have reference values."""
    if hasattr(labelled, "state_"):
        state = labelled.state_
        source = state.channels.source(spectra, "the estimator")
        pool = state.channels.prepare(source.read(slice(0, len(source))), state.predictor.seen)
        return pool, state.rows.spectra[~np.isnan(state.rows.values).all(1)]
    pool = as_matrix("spectra", spectra)
    if labelled is None or not np.size(labelled):
        return pool, pool[:0]
    if np.ndim(labelled) == 2:
        if isinstance(spectra, pd.DataFrame):
            labelled = aligned_columns("labelled", labelled, list(spectra.columns))
        known = as_matrix("labelled", labelled)
        if known.shape[1] != pool.shape[1]:
            raise ValueError(f"labelled has {known.shape[1]} channels, but spectra has {pool.shape[1]}.")
        return pool, known
    rows = np.asarray(aligned_rows("labelled", labelled, spectra))
    is_mask = rows.dtype == bool and rows.shape == (len(pool),)
    are_numbers = rows.dtype.kind in "iu" and rows.ndim == 1 and rows.min() >= 0 and rows.max() < len(pool)
    if not (is_mask or are_numbers):
        raise ValueError(
            f"labelled must be row numbers from 0 to {len(pool) - 1}, {len(pool)} booleans, further spectra, "
            "or a fitted estimator."
        )
    return pool, pool[rows]


def _sound_views(spectra: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the spectra and their derivatives, each less its median, and a mask of the sound rows."""
    missing = np.isnan(spectra)
    filled_rows = ~missing.all(1)
    usual_channels = (~missing).sum(0) > filled_rows.sum() / 2
    if not usual_channels.any():
        raise ValueError("spectra has no channel that most of its rows have a value in.")
    spectra = spectra[:, usual_channels]
    missing = missing[:, usual_channels]
    gaps = missing.mean(1)
    sound = filled_rows & (gaps <= np.median(gaps[filled_rows]) + MOST_MISSING)
    if spectra.shape[1] > 1:
        sound &= np.fmax.reduce(spectra, 1) > np.fmin.reduce(spectra, 1)
    if not sound.any():
        raise ValueError("All of these spectra are empty or flat.")

    departures = spectra - pd.DataFrame(thinned(spectra[sound], MOST_TARGETS)).median().fillna(0).to_numpy()
    channels = np.arange(spectra.shape[1])
    for row in np.flatnonzero(missing.any(1) & ~missing.all(1)):
        present = ~missing[row]
        departures[row] = np.interp(channels, channels[present], departures[row, present])
    views = [np.nan_to_num(departures)]
    if len(channels) >= WINDOW:
        views += [savgol_filter(views[0], WINDOW, 2, deriv=order) for order in (1, 2)]
    # Unsmoothed differences show a spike, which the filter would spread thin.
    for view in (*views, np.diff(views[0])):
        distances = np.linalg.norm(view, axis=1)
        if usual := np.quantile(distances[sound], 0.75):
            sound &= distances <= JUNK_DISTANCE * usual
    return views, sound


def _warn_of_junk(spectra: ArrayLike, junk: np.ndarray) -> None:
    if junk.any():
        names = spectra.index[junk] if isinstance(spectra, pd.DataFrame) else np.flatnonzero(junk)
        more = f" and {len(names) - NAMED_ROWS} more" if len(names) > NAMED_ROWS else ""
        warnings.warn(
            "These spectra are empty, flat or far from all the others, and were passed over: "
            f"{', '.join(map(str, names[:NAMED_ROWS]))}{more}.",
            stacklevel=3,
        )


def _features(view: np.ndarray, sound: np.ndarray, size: int) -> np.ndarray:
    """Return principal component scores, scaled for a design of this size.

    A constituent may lie in a component of any variance. So those that the design can resolve, about the
    first ``size / 2``, count alike, and the further ones by their variance.
    """
    basis = thinned(view[sound], MOST_TARGETS)
    centre = basis.mean(0)
    components = min(MOST_COMPONENTS, 2 * size + 10, *basis.shape)
    _, singular_values, axes = randomized_svd(basis - centre, components, random_state=0)
    variances = singular_values**2 / len(basis)
    rank = int((variances > 1e-12 * variances[0]).sum())
    if not rank:
        return view[:, :0]
    floor = variances[min(size // 2, rank - 1)]
    return (view - centre) @ axes[:rank].T / np.sqrt(variances[:rank] + floor)


def _design(candidates: np.ndarray, targets: np.ndarray, known: np.ndarray, count: int) -> list[int]:
    """Choose among the candidates one by one, and then try to exchange each choice. All rows are features."""
    rng = np.random.default_rng(0)
    start = np.linalg.inv(np.eye(known.shape[1]) + known.T @ known / NOISE)  # of the coefficients

    def best_of(rows: np.ndarray, covariance: np.ndarray) -> int:
        return int(rows[_log_variances(candidates[rows], targets, covariance).argmin()])

    def offered(taken: list[int]) -> np.ndarray:
        free = np.setdiff1d(np.arange(len(candidates)), taken)
        return rng.permutation(free)[: max(MOST_TRIALS // count, 10)]

    chosen: list[int] = []
    covariance = start
    for _ in range(count):
        chosen.append(best_of(offered(chosen), covariance))
        covariance = _given(covariance, candidates[chosen[-1:]])
    if count > MOST_EXCHANGED:
        return chosen

    for _ in range(EXCHANGE_PASSES):
        before = list(chosen)
        for place in range(count):
            others = chosen[:place] + chosen[place + 1 :]
            chosen[place] = best_of(
                np.append(chosen[place], offered(chosen)), _given(start, candidates[others])
            )
        if chosen == before:
            break

    ranked: list[int] = []
    for _ in range(count):
        ranked.append(best_of(np.setdiff1d(chosen, ranked), _given(start, candidates[ranked])))
    return ranked


def _given(covariance: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the coefficients' covariance once these rows have reference values."""
    cross = rows @ covariance
    return covariance - cross.T @ np.linalg.solve(cross @ rows.T + NOISE * np.eye(len(rows)), cross)


def _log_variances(candidates: np.ndarray, targets: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return, for each candidate, the targets' mean log prediction variance once it has a reference value.

    With logarithms, a few remote targets cannot outweigh all the others.
    """
    projected = targets @ covariance
    variances = (projected * targets).sum(1) + NOISE
    own = (candidates @ covariance * candidates).sum(1) + NOISE
    return np.log(variances - np.square(candidates @ projected.T) / own[:, None]).mean(1)
