"""Periods may be numbers, dates or text: name them, and put them in order."""

import datetime
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ._ids import id_text


def period_text(period: Any) -> str:
    """One spelling for 2010 and 2010.0, and for a date and its midnight."""
    if isinstance(period, datetime.date | np.datetime64):
        period = pd.Timestamp(period)
    return id_text(period).removesuffix(" 00:00:00")


def in_order(periods: Iterable[Any]) -> list[Any]:
    """Sort, with the numbers inside text compared as numbers: 2019m9 comes before 2019m10."""
    periods = list(periods)
    if not any(isinstance(period, str) for period in periods):
        return sorted(periods)

    def pieces(period: Any) -> list[Any]:
        parts = re.split(r"([0-9]+)", period_text(period))
        return [int(part) if position % 2 else part for position, part in enumerate(parts)]

    return sorted(periods, key=pieces)


def spread(periods: list[Any], most: int) -> list[Any]:
    """The first and last period, and evenly spaced ones between them."""
    positions = np.linspace(0, len(periods) - 1, min(most, len(periods))).round()
    return [periods[int(position)] for position in positions]
