"""Figures. Each function takes `ax=` and returns the matplotlib Axes."""

from .reporting._coefficient_plots import binned, coefficients, fixed_effects
from .reporting._fit_plots import fitted, gravity

__all__ = ["binned", "coefficients", "fitted", "fixed_effects", "gravity"]
