"""The factors of the variational posterior: q(r), q(h), q(u) and those of the priors' own sites."""
