"""Which channels matter to each predicted weight."""

import numpy as np

from pyro_wsgplvm.model.start import thinned
from pyro_wsgplvm.prediction.calibration.calibrated import Calibration

ANCHORS = 12  # fitted rows at which a model with latents is linearised; more change little


def wavelength_importance(calibration: Calibration, spectra: np.ndarray) -> np.ndarray:
    """Return T x M, from the N x M training spectra. Each row's squares average 1, and unseen channels get 0.

    Each expert's response to a channel is multiplied by the channel's standard deviation. The experts are
    averaged in squares, by their shares, because two may reach one answer by opposite responses.
    """
    assert calibration.errors is not None
    squares = 0.0
    for member in calibration.ensemble.members:
        anchors = thinned(member.space.anchors, ANCHORS)
        for expert in member.experts:
            response = expert.solver.response(member.prior(), anchors)
            squares += (member.shares * expert.shares)[:, None] * np.square(response).mean(0)
    size = len(calibration.errors.support)
    importance = np.zeros((size, len(calibration.seen)))
    importance[:, calibration.seen] = np.asarray(squares)[:size] * np.nanvar(spectra[:, calibration.seen], 0)
    return np.sqrt(importance / (importance.mean(1, keepdims=True) + 1e-300))
