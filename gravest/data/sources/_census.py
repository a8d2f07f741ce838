"""The US Census Bureau's gazetteer, and its ACS table of commuting."""

from typing import Unpack

import numpy as np
import pandas as pd

from gravest._base._errors import counted
from gravest._base._keywords import shows_keywords
from gravest.data.flows._flows import Flows
from gravest.data.flows.reading._gather import RuleOptions, Rules
from gravest.data.flows.reading._listing import list_long
from gravest.data.flows.reading._read_flows import make_flows
from gravest.data.parse._grids import header_key
from gravest.data.parse._tables import FileOptions, Source, Table, load_table
from gravest.data.places._locations import locations_of_flows, read_locations

_PARTS = ("h_state_fips", "h_county_fips", "w_state_fips", "w_county_fips")
_PUBLISHED = ("State FIPS Code", "County FIPS Code")
_COUNTS = ("flow", "Workers in Commuting Flow", "Number")
_MARGINS = ("moe", "Margin of Error")
_LAST_STATE_CODE = 78


@shows_keywords()
def read_gazetteer(source: Source, **options: Unpack[FileOptions]) -> pd.DataFrame:
    """Locations from a Census gazetteer of counties, tracts or places, with land areas in km²."""
    return read_locations(
        source, id="GEOID", lat="INTPTLAT", lon="INTPTLONG", area="ALAND", area_unit="m2", **options
    )


@shows_keywords(Rules)
def read_acs_commuting(
    source: Source,
    locations: Source | None = None,
    *,
    encoding: str | None = None,
    **rules: Unpack[RuleOptions],
) -> Flows:
    """County-to-county commuting from the American Community Survey, with homes as origins.

        flows = gv.read_acs_commuting("jtw.csv", gv.read_gazetteer("Gaz_counties.txt"))

    It reads the Bureau's table, or a file with the columns `h_state_fips`, `h_county_fips`,
    `w_state_fips`, `w_county_fips` and `flow`. Workplaces abroad are left out, with a note.
    `rules` are as in `read_flows`: `own`, `max_distance`, `unlocated`, ...
    """
    settled = Rules.of(rules)
    table = load_table(source, [*_PARTS, *_PUBLISHED], {"encoding": encoding})
    _name_acs_columns(table)
    state = table.complete_numbers("w_state_fips")
    abroad = ~(state <= _LAST_STATE_CODE)
    if abroad.any():
        workers = table.numbers("flow").values
        table.notes.append(
            f"{table.name}: left out {counted(int(abroad.sum()), 'row')} with a workplace abroad "
            f"({np.nansum(workers[abroad]) / np.nansum(workers):.2%} of the workers)."
        )
        table.frame = table.frame[~abroad]
    home, work = ({f"{end}_state_fips": 2, f"{end}_county_fips": 3} for end in "hw")
    margin = ["moe"] if table.find("moe") else []
    listed = list_long(table, home, work, "flow", {}, margin, settled.missing, {})
    return make_flows([listed], locations_of_flows(locations), None, settled)


def _name_acs_columns(table: Table) -> None:
    """The published table has the same two headings for the residence and the workplace."""
    keys = [header_key(name) for name in table.frame.columns]
    names = list(table.frame.columns)
    # A heading above them, such as "Residence", has been put in front.
    endings = tuple(map(header_key, _PUBLISHED))
    repeated = [n for n, key in enumerate(keys) if key.endswith(endings)]
    if len(repeated) == len(_PARTS):
        for position, part in zip(repeated, _PARTS, strict=True):
            names[position] = part
    for spellings in (_COUNTS, _MARGINS):
        if found := [n for n, key in enumerate(keys) if key in map(header_key, spellings)]:
            names[found[0]] = spellings[0]
    table.frame = table.frame.set_axis(names, axis=1)
