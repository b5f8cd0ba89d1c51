"""From labelled rows to a predictor, in NumPy and SciPy. None of this is in the paper.

    Training -> screen -> fit the models -> FittedModel -> calibrate -> Predictor

``fit``, ``Posterior.calibrate`` and the estimators all take this way, and differ only in the models that they
fit. Start at ``pipeline.py``. The letters for sizes are those of ``predict``, with J for the ridges that are
tried on a residual covariance. A *group* is the scans of one sample.
"""
