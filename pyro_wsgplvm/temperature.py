"""Temperature scaling: one factor that turns class scores into calibrated logits (Guo et al., 2017)."""

import numpy as np
from scipy import optimize, special

# The logarithm of the typical gap between a row's best logit and its others: from a guess to certainty.
LOG_GAP_BOUNDS = (-6, 8)


def fit_inverse_temperature(
    scores: np.ndarray, truth: np.ndarray, log_prior: np.ndarray | float = 0.0
) -> tuple[float, float]:
    """Return the factor on held-out scores that best predicts the classes, and the mean log loss there.

    The probabilities are ``softmax(factor * scores + log_prior)``. Each target is softened by one row's
    worth of doubt, so that classes that never overlap do not give certainty.

    Args:
        scores: n x C, higher for a likelier class.
        truth: n x C, one-hot.
        log_prior: C log probabilities of the classes.
    """
    centred = scores - scores.max(1, keepdims=True)
    typical_gap = -centred.mean() or 1.0
    targets = (len(truth) * truth + 1 / truth.shape[1]) / (len(truth) + 1)

    def log_loss(log_gap: float) -> float:
        logits = np.exp(log_gap) / typical_gap * centred + log_prior
        return -(targets * special.log_softmax(logits, 1)).sum(1).mean()

    best = optimize.minimize_scalar(log_loss, bounds=LOG_GAP_BOUNDS, method="bounded")
    return float(np.exp(best.x) / typical_gap), float(best.fun)
