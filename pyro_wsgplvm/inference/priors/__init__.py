"""Join what spectra say with a prior on the weights."""
