"""The Gaussian process and its bound, as pure functions of tensors. Nothing here is public.

The shapes in this package's docstrings are:

| letter | counts |
|---|---|
| n | rows |
| M | channels |
| C | components |
| Q | inputs of the latent kernel: latents, conditions and interacting weights |
| Z | latent inducing points |
| F | latent features: Z, and one more if the signals have a static part |
| D | entries of a row's design vector z = r (x) phi(h), which is C F |
| L | wavelength features |
| K | distinct kernels: 1 if the components share one, else C |
| G | blocks of channels that are missing in the same rows |

Spectra are *noise-scaled* when each channel is divided by its relative noise, so that all are equally noisy.

The paper's letters differ: its L counts a component's inducing points, which is Z times the inducing
wavelengths here, and its V is their locations.
"""
