"""Step 3: find the wavelengths, the spectra and their names among the cells."""
