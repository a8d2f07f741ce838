"""The flows that a study's model starts from."""

from collections.abc import Hashable

import gravest as gv
from gravest.cli._estimate import estimator_for
from gravest.estimation.after._variants import GRAVITY
from gravest.estimation.formula._formula import parse_formula

from ._file import Study


def recommended_flows(study: Study, flows: gv.Flows, period: Hashable) -> gv.Flows:
    return gv.baseline(flows, "recommended", _guide(study), period=period, seed=study.seed)


def start_in_words(study: Study) -> str:
    if study.is_recommended:
        return "the recommended flows"
    if study.estimate is None or study.model.get("baseline") == "observed":
        return "the observed flows"
    return f"the flows fitted by “{study.estimate}”"


def _guide(study: Study) -> str:
    """The formula of the first estimate that is a gravity equation for a single period."""
    for options in study.estimates.values():
        parsed = parse_formula(options["formula"])
        if (
            estimator_for(options.get("estimator", "auto"), options["formula"]) == "ppml"
            and parsed.outcome_name == "flow"
            and set(parsed.tables) == {"origin", "destination"}
        ):
            return str(options["formula"])
    return GRAVITY
