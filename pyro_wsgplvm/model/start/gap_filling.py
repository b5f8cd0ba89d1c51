"""Fill the gaps of spectra from a low-rank fit, for starting values only.

Channel means would not do: their errors swamp the small residuals in which the latents show.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

SWEEPS = 20  # of alternating least squares; the filled values hardly change after ten
LEAST_NOISE = 1e-6  # of the spectra's variance, which keeps the solves regular on noise-free data
LOADING_RIDGE = 0.01  # of one row's weight: it only settles channels that too few rows have


@dataclass(frozen=True)
class LowRankFiller:
    """Spectra as a mean (M), plus standard normal scores times ``loadings`` (rank x M), plus noise."""

    mean: Tensor
    loadings: Tensor
    noise_variance: float

    @classmethod
    def of(cls, spectra: Tensor, sample: Tensor, rank: int) -> "LowRankFiller":
        """Fit ``sample``, which is some rows of the N x M ``spectra``, unless they have no gaps."""
        mean = sample.nanmean(0).nan_to_num()
        centred = sample - mean
        variance = float(centred.square().nanmean())
        rank = min(rank, min(sample.shape) // 2)
        if not (rank and variance > 0 and spectra.sum().isnan()):
            return cls(mean, sample[:0], 0.0)
        _, values, axes = torch.linalg.svd(centred.nan_to_num(), full_matrices=False)
        loadings = values[:rank, None] * axes[:rank] / len(sample) ** 0.5
        noise_variance = float(values[rank:].square().sum()) / sample.numel() + LEAST_NOISE * variance
        for _ in range(SWEEPS):
            scores = _regress(centred, loadings, noise_variance)
            loadings = _regress(centred.T, scores.T, LOADING_RIDGE).T
            noise_variance = float((centred - scores @ loadings).square().nanmean()) + LEAST_NOISE * variance
        return cls(mean, loadings, noise_variance)

    def fill(self, spectra: Tensor) -> Tensor:
        """Return n x M spectra with an estimate in place of each NaN."""
        if not spectra.sum().isnan():
            return spectra
        estimate = self.mean
        if len(self.loadings):
            scores = _regress(spectra - self.mean, self.loadings, self.noise_variance)
            estimate = self.mean + scores @ self.loadings
        return torch.where(spectra.isnan(), estimate, spectra)


def _regress(targets: Tensor, basis: Tensor, ridge: float) -> Tensor:
    """Regress the entries that each row of ``targets`` (n x m) has on ``basis`` (rank x m): n x rank."""
    rank = len(basis)
    observed = (~targets.isnan()).to(targets)
    products = (basis[:, None] * basis).flatten(0, 1)
    grams = (observed @ products.T).unflatten(1, (rank, rank))
    penalty = ridge * torch.eye(rank, dtype=basis.dtype, device=basis.device)
    return torch.linalg.solve(grams + penalty, targets.nan_to_num() @ basis.T)
