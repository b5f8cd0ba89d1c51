"""The Pyro layer: model, guide, priors and the collapsed ELBO."""
