"""The latents and the unlogged conditions of rows, under a calibrated Pyro model."""

import numpy as np

from pyro_wsgplvm.model.frozen import FrozenModel
from pyro_wsgplvm.predict.noise import Batch
from pyro_wsgplvm.predict.predictors import Predictor
from pyro_wsgplvm.predict.results import Known


def solve_latents(
    predictor: Predictor, model: FrozenModel, spectra: np.ndarray, known: Known
) -> tuple[np.ndarray, np.ndarray]:
    """Return Laplace's mean and covariance of the C + A + K free entries of v, for n x M spectra.

    They are solved by the predictor's first member, which is ``model`` or its linear equal. Rows with gaps
    are solved under the model's own noise, since a filled gap would count as measured.
    """
    member = predictor.members[0]
    submodel = member.submodels[0]
    batch, missing = predictor.prepare(spectra)
    mean, covariance = member.laplace(batch, known, submodel.solver)
    # Cross-validated rows that fit worse than the covariance allows are that much less certain too.
    covariance *= max(submodel.typical_misfit, 1)
    gappy = np.flatnonzero(missing.any(1))
    if predictor.fills_gaps and len(gappy):
        batch = Batch(spectra[gappy][:, model.seen])
        mean[gappy], covariance[gappy] = member.laplace(batch, known.rows(gappy), model.solver)
    free = slice(member.space.num_components + member.space.num_free_inputs)
    return mean[:, free], covariance[:, free, free]
