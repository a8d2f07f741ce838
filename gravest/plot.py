"""Figures. Each function takes `ax=` and returns the matplotlib Axes."""

from .reporting._coefficient_plots import coefficients
from .reporting._fit_plots import fitted, gravity

__all__ = ["coefficients", "fitted", "gravity"]
