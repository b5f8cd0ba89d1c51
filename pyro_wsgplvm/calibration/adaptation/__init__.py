"""Move a calibration to another instrument, season or plant, by a handful of standards measured there.

Whatever a submodel cannot explain in their spectra is a direction in which the new spectra vary for other
reasons than their composition, so it joins that submodel's residual covariance. Cross-validating the
standards then tells how well each submodel does there, what bias is left, and how large the errors are.
"""
