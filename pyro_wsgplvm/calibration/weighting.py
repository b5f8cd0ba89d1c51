"""The one rule by which ridges, preprocessings and models are weighed: a power of their estimated loss."""

import numpy as np

from pyro_wsgplvm.calibration.training import Training
from pyro_wsgplvm.predict.ensemble import Weighting

WEIGHTING = Weighting(loss_power=4.0, member_power=0.5, q_threshold=2.0, q_power=4.0, negligible=0.05)
EVIDENCE_PART = 0.5  # of a log loss, if no row is a replicate
POOLED_PART = 0.5  # of a target's log loss, which is the mean over all targets


def with_evidence(training: Training, held_out: np.ndarray, evidence: np.ndarray) -> np.ndarray:
    """Return a geometric mean of cross-validated losses and the evidence's, which is steadier on few rows.

    Both are ... x T. The evidence takes the rows as independent, so it counts less the more are replicates.
    """
    part = EVIDENCE_PART * training.num_groups / len(training)
    return held_out ** (1 - part) * evidence[..., : held_out.shape[-1]] ** part


def ensemble_weights(losses: np.ndarray, power: float = WEIGHTING.loss_power) -> np.ndarray:
    """Turn losses (E x T) into weights (E x T) that fall as loss^-power, and sum to 1 over the E.

    What suits one target tends to suit the others, so each borrows from their losses.
    """
    logs = np.log(losses)
    logs = (1 - POOLED_PART) * logs + POOLED_PART * logs.mean(1, keepdims=True)
    weights = np.exp(-power * (logs - logs.min(0)))
    return weights / weights.sum(0)


def for_all_weights(weights: np.ndarray, count: int) -> np.ndarray:
    """Complete ensemble weights of T targets (E x T) to C = ``count``. A constant weight gets their mean."""
    return np.hstack([weights, weights.mean(1, keepdims=True).repeat(count - weights.shape[1], 1)])
