"""Which channels matter to each predicted weight."""

import numpy as np

from pyro_wsgplvm.predict.ensemble import Member, responses
from pyro_wsgplvm.predict.predictors import WeightPredictor
from pyro_wsgplvm.predict.regression import Regression


def wavelength_importance(predictor: WeightPredictor, spectra: np.ndarray) -> np.ndarray:
    """Return C x M, from the N x M training spectra. Each row's squares average 1.

    Each submodel's response to a channel, at some of the fitted rows, is multiplied by the channel's
    standard deviation. The submodels are averaged in squares, because two may reach one answer by opposite
    responses.
    """
    members: list[Member | Regression] = [
        *predictor.members,
        *([predictor.regression] if predictor.regression else []),
    ]
    parts = [own[:, None] * np.square(response).mean(0) for own, response in responses(members)]
    importance = np.sum(parts, 0) * np.nanvar(spectra, 0)
    return np.sqrt(importance / (importance.mean(1, keepdims=True) + 1e-300))
