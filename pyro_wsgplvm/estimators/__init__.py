"""The scikit-learn interface: averaging over models, and calibration on out-of-fold errors."""
