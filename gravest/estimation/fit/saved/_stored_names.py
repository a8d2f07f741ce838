"""The names in a saved fit, and what each stands for today.

The keys are the format and never change. After renaming a field, change the value beside its key.
"""

from collections.abc import Mapping
from typing import Any

from gravest.numerics.tiles._on_disk import OnDisk
from gravest.numerics.tiles._tiled import (
    Applied,
    ByLocation,
    Constant,
    Patched,
    Stored,
    Taken,
    Tiled,
)

SPECIFICATION = {
    "estimator": "estimator",
    "formula": "formula",
    "covariance": "covariance",
    "correction": "correction",
    "weights": "weights",
    "weights_type": "weights_type",
    "offset": "offset",
    "exposure": "exposure",
    "keep_singletons": "keep_singletons",
    "offset_is_expression": "offset_is_expression",
}
CORRECTION = {
    "k_adj": "k_adj",
    "k_fixef": "k_fixef",
    "G_adj": "G_adj",
    "G_df": "G_df",
    "stata": "stata",
}
COVARIANCE = {
    "matrix": "matrix",
    "dof": "dof",
    "description": "description",
    "clusters": "clusters",
    "notes": "notes",
}
RESULTS = {
    "notes": "notes",
    "omitted": "omitted",
    "unidentified": "unidentified",
    "nobs": "nobs",
    "iterations": "iterations",
    "structure": "structure",
    "bias_correction": "bias_correction",
}
FLOWS = {
    "notes": "notes",
    "period": "period",
    "zeros_added": "zeros_added",
    "distance_unit": "distance_unit",
}


def node_kinds() -> dict[str, type[Tiled]]:
    from gravest.numerics.tiles._lengths import Lengths  # It imports numba.

    return {
        "Constant": Constant,
        "ByLocation": ByLocation,
        "Stored": Stored,
        "Patched": Patched,
        "Taken": Taken,
        "Applied": Applied,
        "OnDisk": OnDisk,
        "Lengths": Lengths,
    }


def as_stored(record: object, names: Mapping[str, str]) -> dict[str, Any]:
    return {key: getattr(record, field) for key, field in names.items()}


def as_fields(stored: Mapping[str, Any], names: Mapping[str, str]) -> dict[str, Any]:
    return {field: stored[key] for key, field in names.items()}
