"""Distributions as maps from the unit cube: fast, checked inversion of SciPy's laws."""
