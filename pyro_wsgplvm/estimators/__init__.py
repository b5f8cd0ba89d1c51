"""The scikit-learn interface: units, preprocessing, and which models to average.

``fitted``, ``regression`` and ``classification`` hold all that a fitted estimator does, and import neither
torch nor scikit-learn. ``base``, ``regressor`` and ``classifier`` add fitting.
"""
