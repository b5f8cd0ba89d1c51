"""A singular value decomposition that spectra of low rank cannot break."""

import numpy as np
from scipy import linalg


def thin_svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the left vectors, the singular values and the right vectors, as ``numpy.linalg.svd`` does."""
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        # The quick algorithm can fail to converge if many values are 0, as constant channels make them.
        return linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
