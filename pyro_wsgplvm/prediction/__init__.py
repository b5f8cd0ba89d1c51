"""New spectra under fitted models. Posteriors, the regressor and the classifier all predict through this.

``solving`` finds one spectrum's weights and latents under one model and one noise covariance. ``ensemble``
averages several such solutions. ``calibration`` chooses them, and measures their errors, out of fold.
``priors`` joins the result with what the user knows. Only ``SpectraLikelihood`` is public.
"""
