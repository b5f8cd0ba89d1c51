"""The bound from its definition, in NumPy: no whitening, no Kronecker algebra, no closed-form expectations.

All inducing values form one long vector, ordered by component, latent point and wavelength point. The
expectations over the latents are sums over a Gauss-Hermite grid.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag


def _distances(x, z, lengthscale):
    return np.sqrt((((x[:, None] - z[None]) / np.asarray(lengthscale)) ** 2).sum(-1))


def rbf(variance, lengthscale):
    return lambda x, z: variance * np.exp(-0.5 * _distances(x, z, lengthscale) ** 2)


def matern52(variance, lengthscale):
    def kernel(x, z):
        d = np.sqrt(5) * _distances(x, z, lengthscale)
        return variance * (1 + d + d**2 / 3) * np.exp(-d)

    return kernel


def cauchy(variance, lengthscale):
    return lambda x, z: variance / (1 + _distances(x, z, lengthscale) ** 2)


def white(x, z):
    """Independent channels, if the inducing wavelengths are the channels themselves."""
    return (_distances(x, z, 1.0) == 0).astype(float)


def white_with(variances):
    """The same with a variance for each channel. The second argument must be the channels."""
    return lambda x, z: white(x, z) * variances


def projected(kernel, points):
    """The part of a kernel that its values at these points carry."""
    return lambda x, z: kernel(x, points) @ np.linalg.solve(kernel(points, points), kernel(points, z))


def hermite_grid(loc, scale, order):
    """Points and weights for a diagonal normal."""
    nodes, weights = np.polynomial.hermite.hermgauss(order)
    picks = np.array(list(itertools.product(range(order), repeat=len(loc))), dtype=int)
    return loc + np.sqrt(2) * scale * nodes[picks], (weights / np.sqrt(np.pi))[picks].prod(1)


@dataclass
class DenseGP:
    latent_kernels: list  # one for each component, or none
    wavelength_kernels: list  # one for each component
    latent_inducing: np.ndarray
    wavelength_inducing: np.ndarray
    wavelengths: np.ndarray
    noise_variance: float
    static_variance: float | np.ndarray | None = None  # one for all components, or one for each
    noise_scale: np.ndarray | float = 1.0  # each channel's noise is this times the root of noise_variance
    unexplained: np.ndarray | float = 0.0  # wavelength variance that no inducing value carries
    library: np.ndarray | None = None  # C x M, the prior mean of the signals

    def _latent_parts(self, c, h):
        """Covariances along the latent axis: among inducing values, from h to them, and of h with itself."""
        among = []
        cross = []
        own = np.zeros(len(h))
        if self.static_variance is not None:
            static = np.broadcast_to(self.static_variance, len(self.wavelength_kernels))[c]
            among.append([[static]])
            cross.append(np.full((len(h), 1), static))
            own += static
        if self.latent_kernels:
            kernel = self.latent_kernels[c]
            z = self.latent_inducing
            among.append(kernel(z, z))
            cross.append(kernel(h, z))
            own += kernel(h[:1], h[:1])[0, 0]  # the kernels above are stationary
        return block_diag(*among), np.hstack(cross), own

    def covariances(self, h):
        """K_uu, cov(f_c(h_q, lambda_j), u) as Q x M x C x U, and var f_c(h_q, lambda_j) as Q x M x C."""
        blocks = []
        crosses = []
        own = []
        v = self.wavelength_inducing
        x = self.wavelengths
        for c, kernel in enumerate(self.wavelength_kernels):
            among, cross, variance = self._latent_parts(c, h)
            blocks.append(np.kron(among, kernel(v, v)))
            crosses.append(np.kron(cross, kernel(x, v)).reshape(len(h), len(x), -1))
            own.append(np.outer(variance, np.diag(kernel(x, x)) + self.unexplained))
        full = np.zeros((len(h), len(x), len(blocks), len(blocks), len(blocks[0])))
        for c, cross in enumerate(crosses):
            full[:, :, c, c] = cross
        return block_diag(*blocks), full.reshape(*full.shape[:3], -1), np.stack(own, -1)

    def sums(self, spectra, mean, second, loc, scale, order):
        """K_uu and the paper's xi0, xi1 and xi2. NaN entries of the spectra are left out."""
        xi0 = xi1 = xi2 = 0.0
        noise = np.broadcast_to(self.noise_scale, spectra.shape[1])
        for i, y in enumerate(spectra / noise):
            points, mass = hermite_grid(loc[i], scale[i], order)
            k_uu, k_fu, k_ff = self.covariances(points)
            seen = ~np.isnan(y)
            k_fu = (k_fu / noise[:, None, None])[:, seen]
            k_ff = (k_ff / noise[:, None] ** 2)[:, seen]
            xi0 += np.einsum("q,qjc,c->", mass, k_ff, np.diag(second[i]))
            xi1 += mean[i] @ np.tensordot(np.outer(mass, y[seen]), k_fu, 2)
            mixed = (second[i] @ k_fu) * mass[:, None, None, None]
            xi2 += k_fu.reshape(-1, len(k_uu)).T @ mixed.reshape(-1, len(k_uu))
            if self.library is not None:  # the terms of E|y - r m - f|^2 that hold m
                m = (self.library / noise)[:, seen]
                xi0 += np.trace(second[i] @ m @ m.T) - 2 * mean[i] @ m @ y[seen]
                xi1 -= np.einsum("q,qjcu,cd,dj->u", mass, k_fu, second[i], m)
        return k_uu, xi0, xi1, xi2

    def data_term(self, spectra, mean, second, loc, scale, order=20):
        """E log p(Y | ...) - KL(q(u) || p(u)) at the best q(u)."""
        return self.data_term_of_sums(spectra, *self.sums(spectra, mean, second, loc, scale, order))

    def data_term_of_sums(self, spectra, k_uu, xi0, xi1, xi2):
        """The same from the results of ``sums``."""
        noise = self.noise_variance
        seen = ~np.isnan(spectra)
        y = (spectra / self.noise_scale)[seen]
        precision = k_uu + xi2 / noise
        return (
            -0.5 * y.size * np.log(2 * np.pi * noise)
            - (seen * np.log(self.noise_scale)).sum()
            + 0.5 * (np.linalg.slogdet(k_uu)[1] - np.linalg.slogdet(precision)[1])
            + 0.5 * xi1 @ np.linalg.solve(precision, xi1) / noise**2
            - 0.5 * (y @ y + xi0 - np.trace(np.linalg.solve(k_uu, xi2))) / noise
        )

    def predict(self, sums, r, h):
        """The mean and variance (n x M) of the mixed signal at exact weights and latents."""
        k_uu, _, xi1, xi2 = sums
        _, k_fu, k_ff = self.covariances(h)
        cross = np.einsum("nc,njcu->nju", r, k_fu)
        prior = np.einsum("nc,njc->nj", r**2, k_ff)
        inverse = np.linalg.inv(k_uu + xi2 / self.noise_variance)
        explained = np.einsum("nju,uv,njv->nj", cross, np.linalg.inv(k_uu) - inverse, cross)
        prior_mean = 0.0 if self.library is None else r @ self.library
        return prior_mean + cross @ inverse @ xi1 / self.noise_variance, prior - explained

    def exact_log_likelihood(self, spectra, r, h):
        """Of the full GP, without inducing points."""
        x = self.wavelengths
        pairs = zip(self.latent_kernels, self.wavelength_kernels, r.T, strict=True)
        covariance = sum(np.kron(np.outer(w, w) * latent(h, h), along(x, x)) for latent, along, w in pairs)
        covariance = covariance + self.noise_variance * np.eye(spectra.size)
        y = spectra.ravel()
        return -0.5 * (np.linalg.slogdet(2 * np.pi * covariance)[1] + y @ np.linalg.solve(covariance, y))


def dirichlet_moments(alpha):
    """E r and E r r^T for each row."""
    total = alpha.sum(1)[:, None, None]
    products = alpha[:, :, None] * (alpha[:, None] + np.eye(alpha.shape[1]))
    return alpha / total[:, 0], products / (total * (total + 1))


def class_moments(probabilities):
    return probabilities, probabilities[:, :, None] * np.eye(probabilities.shape[1])


def exact_moments(weights):
    return weights, weights[:, :, None] * weights[:, None]


def standard_normal_kl(loc, scale):
    return (0.5 * (loc**2 + scale**2 - 1) - np.log(scale)).sum()
