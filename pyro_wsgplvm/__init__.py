"""Unmix spectra with the Weighted-Sum Gaussian Process Latent Variable Model."""
