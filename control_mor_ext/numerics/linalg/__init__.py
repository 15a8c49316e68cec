"""Linear algebra: storage, scaling, spectra and matrix equations."""
