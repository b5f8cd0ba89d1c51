"""From what spectra say about their weights to posteriors, under the priors of the user."""
