"""The radiation model of Simini, González, Maritan and Barabási (2012), which has no parameter.

With m the origin's total, n the destination's, and s the sum of the nearer destinations' totals,
a flow is proportional to `m n / ((m + s) (m + n + s))`.
"""

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError, require_choice
from gravest.data.flows._flows import Flows, table_of
from gravest.data.flows._margins import Totals, margin_of, scaled_to, totals_listed
from gravest.data.flows._table import ENDS, require_distances

MATCHES = {"both": ENDS, "origin": ENDS[:1], "destination": ENDS[1:]}


def radiation(pairs: Flows, totals: Totals | None = None, *, match: str = "both") -> pd.Series:
    """The radiation model's flow for each row of `pairs.to_frame()`: a yardstick for predictions.

    People take the nearest opportunity that is good enough, so only the order of distances counts.
    A place's own pair, if it is there, is its nearest.

    Args:
        totals: Both ends', as in `Fit.predict`. By default they are the totals of the flows.
        match: The totals that the flows add up to: "both", "destination", or "origin" as in the
            original model.
    """
    require_choice("match", match, MATCHES)
    table = table_of(pairs)
    table.require_one_period("The radiation model")
    require_distances(table, own=False)
    table = table.in_memory()
    given = totals_listed(totals_of(pairs) if totals is None else totals)
    margins = {end: margin_of(table, end, values) for end, values in given.items()}
    if len(margins) < 2:
        raise OptionError("The radiation model needs the totals of both ends.")
    origins, destinations = table.codes()
    distance = np.where(origins == destinations, -np.inf, table.numbers("distance"))
    if found := table.first(np.isnan(distance)):
        raise DataError(f"The distance is missing for {found.pairs}, first from {found.first}.")
    sent = margins["origin"].values[origins]
    received = margins["destination"].values[destinations]
    # Destinations at the same distance form one ring, and share its flow by their totals.
    rings = pd.Series(received).groupby([origins, distance])
    sizes = rings.sum()
    ring_of = rings.ngroup().to_numpy()
    within = sizes.groupby(level=0).cumsum().to_numpy()[ring_of]
    nearer = np.maximum(within - sizes.to_numpy()[ring_of], 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(sent**2 * received / ((sent + nearer) * (sent + within)))
    logs[sent == 0] = -np.inf
    logs = scaled_to(table.pairs, logs, [margins[end] for end in MATCHES[match]])
    return pd.Series(np.exp(logs), table.frame.index, name="prediction")


def totals_of(flows: Flows) -> dict[str, pd.Series]:
    table = table_of(flows)
    sums = table.pairs.sums(table.values("flow"))
    return {end: pd.Series(values, table.ids) for end, values in zip(ENDS, sums, strict=True)}
