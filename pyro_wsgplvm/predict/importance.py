"""Which channels matter to each predicted weight."""

import numpy as np

from pyro_wsgplvm.predict.predictors import Calibration


def wavelength_importance(calibration: Calibration, spectra: np.ndarray) -> np.ndarray:
    """Return T x M, from the N x M training spectra. Each row's squares average 1, and unseen channels get 0.

    Each expert's response to a channel is multiplied by the channel's standard deviation. The experts are
    averaged in squares, by their shares, because two may reach one answer by opposite responses.
    """
    assert calibration.errors is not None
    responses = calibration.ensemble.responses()
    squares = np.sum([shares[:, None] * np.square(response).mean(0) for shares, response in responses], 0)
    size = len(calibration.errors.support)
    importance = np.zeros((size, len(calibration.seen)))
    importance[:, calibration.seen] = squares[:size] * np.nanvar(spectra[:, calibration.seen], 0)
    return np.sqrt(importance / (importance.mean(1, keepdims=True) + 1e-300))
