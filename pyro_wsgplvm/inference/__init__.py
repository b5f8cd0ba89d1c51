"""Fitting, the posterior, new rows and the ArviZ export."""
