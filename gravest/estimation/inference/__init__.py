"""Covariances, tests, bootstraps and bias corrections."""
