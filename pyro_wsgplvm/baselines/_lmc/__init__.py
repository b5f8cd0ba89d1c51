"""Linear models of coregionalisation on GPyTorch: Q independent GPs, mixed into C outputs."""

from ._gaussian import GaussianLMC
from ._softmax import SoftmaxLMC

__all__ = ["GaussianLMC", "SoftmaxLMC"]
