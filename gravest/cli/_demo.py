"""`gravest demo`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import gravest as gv
from gravest._errors import collecting
from gravest._output import whole_folder

from ._estimate import report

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


def demo(
    out: Annotated[Path, Option(help="The folder for the results.")] = Path("gravest-demo"),
) -> None:
    """Run offline: gravity in US flights, then counterfactuals in a simulated city."""
    from gravest.data._bundled import FLIGHTS_CREDIT

    from ._study._file import load_study
    from ._study._run import run_study

    flows, model = gv.load_flights(), "log(distance) | origin + destination"
    with collecting():  # The fits keep these as notes, which are printed with the table.
        fits = {
            "PPML": gv.ppml(f"flow ~ {model}", flows),
            "PPML, no zeros": gv.ppml(f"flow ~ {model}", flows.filter(positive=True)),
            "OLS": gv.ols(f"log(flow) ~ {model}", flows),
        }
    report(flows, fits, out, "Flights between US airports, 2008", FLIGHTS_CREDIT)
    study = load_study(write_city(out / "simulated-city"))
    print(f"\nNext, the study {study.path}\n\n{run_study(study, study.out)}")


def write_city(folder: Path) -> Path:
    """The simulated city's files, as a user would have them; gives the study's."""
    city = gv.simulate_city()
    rows = city.filter(positive=True).to_frame().astype({"flow": int})
    rows = rows[["origin", "destination", "flow"]].set_axis(["home", "work", "workers"], axis=1)
    with whole_folder(folder) as draft:
        rows.to_csv(draft / "flows.csv", index=False)
        city.locations.round(4).to_csv(draft / "places.csv")
        city.to_matrix("minutes").round(2).to_csv(draft / "minutes.csv")
        (draft / "study.toml").write_text(_STUDY, encoding="utf-8")
    return folder / "study.toml"
