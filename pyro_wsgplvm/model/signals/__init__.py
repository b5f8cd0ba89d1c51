"""The Gaussian process prior of the pure signals f, with its kernels and inducing points."""
