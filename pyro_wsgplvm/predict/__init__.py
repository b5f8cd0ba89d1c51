"""Predict from plain arrays, with NumPy and SciPy alone.

A calibration leaves a ``Predictor``: ``MixturePredictor``, ``ClassPredictor`` or ``LibraryPredictor``.
``solver`` finds one spectrum's weights and latents under one model, ``ensemble`` averages several such
solutions, and ``errors`` gives the average its standard deviation.

Every number that shapes a prediction is a field of one of the dataclasses here, and is stored with the model.
The constants of these modules only guard against rounding or set the size of a chunk.

| letter | counts |
|---|---|
| N, n | labelled rows; new rows |
| M | channels |
| C | weights of a model |
| T | targets: the first T weights, whose errors count. Any others are constant |
| K | coordinates of a spectrum in the span of the labelled ones; in ``conditions``, the logged conditions |
| E | submodels, each of which is one model under one residual covariance |
| P | entries of v, which is a row's weights and then the inputs of the latent kernel |

A *misfit* is the squared length of a whitened residual. The *Q residual* is a misfit over that of a typical
cross-validated row.
"""
