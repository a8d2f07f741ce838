"""Figures. Each function takes `ax=` and returns the matplotlib Axes."""

from .reporting._city_plots import concentration, treatment
from .reporting._coefficient_plots import binned, coefficients, fixed_effects
from .reporting._counterfactual_plots import change_map, changes, sweep, welfare
from .reporting._elasticity_plots import deviations, elasticities
from .reporting._fit_plots import fitted, gravity
from .reporting._flow_plots import decomposition, distribution, flow_sizes, transitions
from .reporting._granular_plots import events, granular_noise
from .reporting._maps import choropleth, flow_map
from .reporting._model_plots import degrees, density_gradient, direct_effects
from .reporting._sorting_plots import distance_fit, housing_supply, tax_sorting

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
    "sweep",
    "tax_sorting",
    "transitions",
    "treatment",
    "welfare",
]
