"""Poisson pseudo-maximum likelihood and matrix scaling."""
