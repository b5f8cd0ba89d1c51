"""Find weights and signals from the spectra alone, and from any library. This needs no torch.

1. Scale the channels by their noise, and decide whether brightness is free (``blind_subspace.py``).
2. Take the rows that span the largest simplex for pure, as N-FINDR does (Winter 1999).
3. Move the simplex's faces to where the rows thin out (``blind_simplex.py``).
4. Regress the spectra on the amounts, for the signals.

N is the number of rows, M of channels and C of components.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import nnls

from pyro_wsgplvm.model.start import blind_subspace as subspace
from pyro_wsgplvm.model.start.blind_simplex import Simplex, SimplexProblem, gain_over_normal
from pyro_wsgplvm.model.start.blind_subspace import Subspace
from pyro_wsgplvm.predict.demixing import Demixing, nearest_on_simplex
from pyro_wsgplvm.signal_prior import SignalPrior

MOST_ROWS = 4000  # that the simplex is fitted to
START_ROWS = 200  # for a second start
CLUSTER_ROUNDS = 10
LEAST_PURE = 0.25  # of the rows that a component dominates; they are left out of its cluster
CORNER_STD = 0.07  # in fractions, between a corner and its purest row; many rows outweigh it
NOISE_ALLOWANCE = 2.0  # the noise within the simplex is at most this times the largest outside it
NOISE_LIMITS = (1e-4, 0.3)  # in fractions
SHAPE_AXES = 10  # further principal components, in which changes of shape may show
ROWS_AN_AXIS = 20
LIBRARY_ERRORS = 20  # independent stretches in the error of a library spectrum, which is smooth
LIBRARY_ROWS = 20  # the most that the rows count as against a library, since their density is only a guess
DARK_COMPONENT = 4.0  # times darker than another, a component looks like shade


@dataclass(frozen=True, eq=False)
class BlindStart:
    """What the spectra say without labels.

    Attributes:
        demixing: Gives the amounts and fractions of any spectra without gaps.
        signals: C x M. A spectrum is its amounts times these.
        rows: The positions of the spectra that were used.
        noise_scale: M, each channel's noise up to a factor.
        free_brightness: Whether each spectrum has a factor of its own.
        equal_peaks: Whether the signals were scaled to one height, because one of them is dark.
        misfit: C, how far a change of the size of the largest residual would move each fraction.
        absence: C, the share of the rows from which each component is absent.
        gain: How much better the simplex describes a row than a normal cloud would, in log density.
        axes_above_noise: In how many directions the spectra vary beyond their noise, brightness aside.
    """

    demixing: Demixing
    signals: np.ndarray
    rows: np.ndarray
    noise_scale: np.ndarray
    free_brightness: bool
    equal_peaks: bool
    misfit: np.ndarray
    absence: np.ndarray
    gain: float
    axes_above_noise: int


def blind_start(
    spectra: np.ndarray,
    count: int,
    prior: SignalPrior | None = None,
    *,
    free_brightness: bool | None = None,
    normalised: bool = False,
    seed: int = 0,
) -> BlindStart:
    """Separate N x M spectra without gaps into ``count`` components.

    Args:
        spectra: N x M.
        count: C.
        prior: Matched to the data. Components with a library spectrum keep their places.
        free_brightness: None lets the data choose.
        normalised: Whether the spectra were scaled to one size. The signals then get that size too.
        seed: For the choice of rows and of starts.
    """
    given, channels = spectra.shape
    if count > min(given, channels + 1):
        raise ValueError(
            f"{count} components are more than {given} spectra of {channels} channels can hold. "
            f"Ask for at most {min(given, channels + 1)}."
        )
    rng = np.random.default_rng(seed)
    prior = prior or SignalPrior()
    rows = np.sort(rng.permutation(len(spectra))[:MOST_ROWS])
    rows = rows[subspace.ordinary_rows(spectra[rows], count)]
    spectra = spectra[rows]
    scale = subspace.noise_scale(spectra, count)
    scaled = spectra / scale
    if free_brightness is None:
        free_brightness = subspace.brightness_varies(scaled, count)

    def separate(brightness: np.ndarray | None) -> tuple[Subspace, Simplex, Demixing, np.ndarray]:
        space = Subspace.of(scaled, count, brightness)
        simplex = _fit_simplex(space, count, _library_corners(space, count, prior, scale), rng)
        simplex = _most_abundant_first(simplex, prior)
        matrix, offset = space.on_spectra(simplex.coefficients)
        demixing = Demixing(matrix / scale[:, None], offset, np.exp(simplex.log_noise))
        return (
            space,
            simplex,
            demixing,
            regressed_signals(demixing.amounts(spectra), spectra, prior.nonnegative),
        )

    space, simplex, demixing, signals = separate(
        subspace.brightness_map(scaled, count) if free_brightness else None
    )
    peaks = np.abs(signals).max(1)
    equal_peaks = free_brightness and bool(peaks.max() > DARK_COMPONENT * peaks.min() > 0)
    if equal_peaks or (free_brightness and normalised):
        # Brightness cannot set the sizes of the signals, if it was removed or is like a component.
        order = np.inf if equal_peaks else 2
        brightness = demixing.matrix @ np.linalg.norm(signals, order, axis=1)
        space, simplex, demixing, signals = separate(brightness * scale / (spectra @ brightness).mean())
        sizes = np.linalg.norm(signals, order, axis=1)
        usual = np.linalg.norm(spectra, order, axis=1) if normalised else demixing.amounts(spectra) @ sizes
        sizes /= usual.mean()
        demixing = replace(demixing, matrix=demixing.matrix * sizes)
        signals = signals / sizes[:, None]
    return BlindStart(
        demixing=demixing,
        signals=signals,
        rows=rows,
        noise_scale=scale,
        free_brightness=free_brightness,
        equal_peaks=equal_peaks,
        misfit=_misfit(space, simplex.coefficients[:count]),
        absence=simplex.absence(),
        gain=gain_over_normal(simplex, space.scores),
        axes_above_noise=subspace.axes_above_noise(space.variances, (len(space.scores), spectra.shape[1])),
    )


def _most_abundant_first(simplex: Simplex, prior: SignalPrior) -> Simplex:
    """Sort the components that have no library spectrum. The scores are centred, so row 0 is the mean."""
    order = np.arange(len(simplex.log_noise))
    free = np.setdiff1d(order, np.flatnonzero(prior.in_library))
    order[free] = free[np.argsort(-simplex.coefficients[0, free])]
    return Simplex(*(part[..., order] for part in simplex))


@dataclass(frozen=True, eq=False)
class _Corners:
    """Library spectra as rows of [1, scores] (C x (1 + K), NaN for none), and errors along an axis (C)."""

    points: np.ndarray
    errors: np.ndarray


def _library_corners(space: Subspace, count: int, prior: SignalPrior, scale: np.ndarray) -> _Corners:
    """Place each library spectrum among the scores, at whatever brightness fits."""
    used = slice(count - 1 + SHAPE_AXES)
    spreads = np.sqrt(space.variances[used])
    points = np.full((count, 1 + len(spreads)), np.nan)
    errors = np.full(count, np.nan)
    basis = np.vstack([space.centre, spreads[:, None] * space.axes[used]])
    for component in np.flatnonzero(prior.in_library):
        spectrum = np.asarray(prior.mean)[component] / scale
        error = prior.absolute_std[component] * np.sqrt(np.sum(scale**-2) / min(LIBRARY_ERRORS, len(scale)))
        # Along the minor axes the library's error is larger than the scores, so they are shrunk to 0.
        size = np.linalg.norm(spectrum) / np.linalg.norm(space.centre)
        ridge = np.where(np.arange(len(basis)) < count, 0.0, error / size)
        solution = np.linalg.lstsq(np.vstack([basis.T, np.diag(ridge)]), np.pad(spectrum, (0, len(basis))))[0]
        if solution[0] <= 0:
            raise ValueError(
                f"Row {component} of the library is unlike anything in the spectra. Check that both are of "
                "one kind, such as absorbance, and were prepared in the same way."
            )
        points[component] = solution / solution[0]
        errors[component] = error / solution[0]
    return _Corners(points, errors)


def _fit_simplex(space: Subspace, count: int, library: _Corners, rng: np.random.Generator) -> Simplex:
    """Fit from several starts in the leading C - 1 scores, and then in more scores if they earn it."""
    if count == 1:
        return Simplex(np.ones((1, 1)), np.log([NOISE_LIMITS[0]]), np.zeros(1))
    rows = len(space.scores)
    spare = max(0, min(SHAPE_AXES, rows // ROWS_AN_AXIS, len(space.variances) - count))
    design = np.column_stack([np.ones(rows), space.scores[:, : count - 1 + spare]])
    known = library.points[:, : design.shape[1]]
    samples = [design]
    if rows >= 2 * START_ROWS:  # a few rows are likely to be free of the outliers that N-FINDR is drawn to
        samples.append(design[rng.permutation(rows)[:START_ROWS]])

    solutions = []
    for sample in samples:
        wide = _problem(space, design, _largest_simplex(sample, known), library)
        narrow = wide.narrowed()
        solutions.append((narrow.solve(narrow.start_at(np.linalg.pinv(narrow.corners))), wide))
    best, wide = max(solutions, key=lambda pair: pair[0].value)

    if spare:
        starts = [best.simplex, wide.start_at(_through_clusters(design, wide.corners))]
        sharper = max(map(wide.solve, starts), key=lambda solution: solution.value)
        if sharper.value - best.value > spare * (count - 1) * np.log(rows) / 2:  # Schwarz's criterion
            best = sharper
    return best.simplex


def _problem(space: Subspace, design: np.ndarray, corners: np.ndarray, library: _Corners) -> SimplexProblem:
    """Expect the simplex near these corners, with noise like that outside it."""
    coefficients = np.linalg.pinv(corners[:, : len(corners)])
    most_noise = (NOISE_ALLOWANCE * _misfit(space, coefficients)).clip(*NOISE_LIMITS)
    library_std = library.errors * _sensitivity(space, coefficients).mean()
    library_std *= np.sqrt(min(1, LIBRARY_ROWS / len(design)))
    corner_std = np.where(np.isnan(library_std), CORNER_STD, library_std.clip(NOISE_LIMITS[0]))
    return SimplexProblem(design, space.variances, corners, corner_std, most_noise)


def _through_clusters(design: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Return coefficients that put the corners amid each component's purer rows, not at the most extreme.

    That suits a scene in which most pixels are pure, and differ in shape.
    """
    count = len(corners)
    corners = corners.copy()
    coefficients = np.pad(np.linalg.pinv(corners[:, :count]), ((0, design.shape[1] - count), (0, 0)))
    for _ in range(CLUSTER_ROUNDS):
        fractions = design @ coefficients
        for corner in range(count):
            mostly = fractions.argmax(1) == corner
            if mostly.any():
                purer = fractions[:, corner] >= np.quantile(fractions[mostly, corner], LEAST_PURE)
                corners[corner] = design[mostly & purer].mean(0)
        coefficients = coefficients @ np.linalg.pinv(corners @ coefficients)
        # Cut off what lies beyond the faces, and let the further scores account for it.
        inside = nearest_on_simplex(design @ coefficients, np.ones(count))
        coefficients = np.linalg.lstsq(design, inside)[0]
    return coefficients @ np.linalg.pinv(corners @ coefficients)


def _largest_simplex(design: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """Replace the NaN rows of ``fixed`` by the rows of ``design`` that make the simplex largest."""
    count = len(fixed)
    free = np.flatnonzero(np.isnan(fixed[:, 0]))
    corners = np.nan_to_num(fixed)
    for corner in np.tile(free, 4):
        others = np.delete(corners[:, :count], corner, 0)
        heights = design[:, :count] - design[:, :count] @ np.linalg.pinv(others) @ others
        corners[corner] = design[np.square(heights).sum(1).argmax()]
    return corners


def _sensitivity(space: Subspace, coefficients: np.ndarray) -> np.ndarray:
    """Return the most that a unit change of a spectrum can move each of the C fractions."""
    slopes = coefficients[1:]
    return np.sqrt((slopes**2 / space.variances[: len(slopes), None]).sum(0))


def _misfit(space: Subspace, coefficients: np.ndarray) -> np.ndarray:
    """Return how far the largest variation outside the simplex would move the C fractions from inside."""
    largest = space.variances[len(coefficients) - 1 :].max(initial=0.0)
    return np.sqrt(largest) * _sensitivity(space, coefficients)


def regressed_signals(amounts: np.ndarray, spectra: np.ndarray, nonnegative: bool) -> np.ndarray:
    """Return C x M signals, by regressing N x M spectra on N x C amounts."""
    signals = np.linalg.lstsq(amounts, spectra)[0]
    if nonnegative:
        for channel in np.flatnonzero((signals < 0).any(0)):
            signals[:, channel] = nnls(amounts, spectra[:, channel])[0]
    return signals
