"""`gravest demo`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import gravest as gv
from gravest._base._errors import collecting
from gravest._base._output import Writer, together, whole_folder

from ._estimate import LABELS, print_results, print_written

_STUDY = """\
title = "A simulated city"
notes = "The data is simulated, with a true elasticity of 8. No such city exists."
seed = 0
out = "results"

[flows]
file = "flows.csv"
origin = "home"
destination = "work"
flow = "workers"
matrix.minutes = "minutes.csv"
minutes = "minutes"  # Adds the column commuting_cost

[locations]
file = "places.csv"
unit = "km"

[estimates.PPML]
formula = "flow ~ log(commuting_cost) | origin + destination"

[estimates.OLS]
formula = "log(flow) ~ log(commuting_cost) | origin + destination"

[model]
kind = "UrbanCommuting"
from = "PPML"  # It gives the baseline and epsilon
goods_share = 0.75
labor_share = 0.8
housing_supply = 1.0

[scenarios."Rail to the east"]
commuting_cost = "where((origin_district == 'east') & (destination_district == 'centre'), 0.95, 1)"

[scenarios."Boom in the north"]
productivity = "where(district == 'north', 1.05, 1)"

[bands]
draws = 100
"""
# The files of the versions that kept no record.
_RELEASED = {
    "flows.csv": "520a2e475cbe2b8f1b621f9a3f32d97c7a5ff4b13e0a992153af93c796d223dc",
    "minutes.csv": "8f98ea88f6be3ecc7519dd920f959169f67c4293a3d5842cd1f23724abb8eef2",
    "places.csv": "199b6dc05277a7949c241a198864f226fc53af201f6b08c4929bf9256cecff43",
    "study.toml": "ec3ec7bcf90b6f9a0688a4a73721dc0d47d39e8000af6fa08a6ec6c9e07900b9",
}
_CITY = Writer(
    ".gravest-demo.json", may_write=lambda name: name in _RELEASED, recognize=lambda _: _RELEASED
)
_TITLE = "Flights between US airports, 2008"


def demo(
    out: Annotated[Path, Option(help="The folder for the results.")] = Path("gravest-demo"),
) -> None:
    """Run offline: gravity in US flights, then counterfactuals in a simulated city."""
    from gravest.cli.study._file import load_study
    from gravest.cli.study._run import run_study
    from gravest.data.sources._bundled import FLIGHTS_CREDIT

    flows, model = gv.load_flights(), "log(distance) | origin + destination"
    with collecting():  # The fits keep these as notes, which are printed with the table.
        fits = {
            "PPML": gv.ppml(f"flow ~ {model}", flows),
            "PPML, no zeros": gv.ppml(f"flow ~ {model}", flows.filter(positive=True)),
            "OLS": gv.ols(f"log(flow) ~ {model}", flows),
        }
    with together():
        study = load_study(write_city(out.expanduser() / "simulated-city"))
        written = gv.write_results(fits, out, labels=LABELS, title=_TITLE, notes=FLIGHTS_CREDIT)
        print_results(flows, fits, _TITLE, FLIGHTS_CREDIT)
        summary = run_study(study, study.out)
    print_written(out, written)
    print(f"\nNext, the study {study.path}\n\n{summary}")


def write_city(folder: Path) -> Path:
    """The simulated city's files, as a user would have them; gives the study's."""
    city = gv.simulate_city()
    rows = city.filter(positive=True).to_frame().astype({"flow": int})
    rows = rows[["origin", "destination", "flow"]].set_axis(["home", "work", "workers"], axis=1)
    with whole_folder(folder, _CITY) as draft:
        rows.to_csv(draft / "flows.csv", index=False)
        city.locations.round(4).to_csv(draft / "places.csv")
        city.to_matrix("minutes").round(2).to_csv(draft / "minutes.csv")
        (draft / "study.toml").write_text(_STUDY, encoding="utf-8")
    return folder / "study.toml"
