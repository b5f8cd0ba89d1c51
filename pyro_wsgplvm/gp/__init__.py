"""The Gaussian process and its bound, as pure functions of tensors. Nothing here is public."""
