"""Linear algebra that the schemes share: the KKT system, scaling and spectra."""
