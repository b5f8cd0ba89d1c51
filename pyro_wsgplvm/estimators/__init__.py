"""The scikit-learn estimators: model averaging and calibration."""
