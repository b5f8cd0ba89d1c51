"""The priors of a row: p(r) over its weights and p(h) over its latents."""
