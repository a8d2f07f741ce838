"""Figures. Each function takes `ax=` and returns the matplotlib Axes."""

from .reporting.plots._city import concentration, treatment
from .reporting.plots._coefficients import binned, coefficients, fixed_effects
from .reporting.plots._counterfactuals import change_map, changes, sweep, welfare
from .reporting.plots._elasticities import deviations, elasticities
from .reporting.plots._fits import fitted, gravity
from .reporting.plots._flows import decomposition, distribution, flow_sizes, transitions
from .reporting.plots._granular import events, granular_noise
from .reporting.plots._maps import choropleth, flow_map
from .reporting.plots._sorting import distance_fit, housing_supply, tax_sorting
from .reporting.plots._staggered import staggered
from .reporting.plots._statics import degrees, density_gradient, direct_effects
from .reporting.plots._trade import welfare_decomposition

__all__ = [
    "binned",
    "change_map",
    "changes",
    "choropleth",
    "coefficients",
    "concentration",
    "decomposition",
    "degrees",
    "density_gradient",
    "deviations",
    "direct_effects",
    "distance_fit",
    "distribution",
    "elasticities",
    "events",
    "fitted",
    "fixed_effects",
    "flow_map",
    "flow_sizes",
    "granular_noise",
    "gravity",
    "housing_supply",
    "staggered",
    "sweep",
    "tax_sorting",
    "transitions",
    "treatment",
    "welfare",
    "welfare_decomposition",
]
