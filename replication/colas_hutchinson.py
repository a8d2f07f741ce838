"""Colas and Hutchinson (2021), "Heterogeneous Workers and Federal Income Taxes in a Spatial
Equilibrium". Table and figure numbers are those of its appendix.
"""

import numpy as np
import pandas as pd
from exhibits import OWN, STAND_IN, Exhibits, public

import gravest as gv

GROUPS = ("unskilled", "skilled")
out = Exhibits("colas_hutchinson", "Colas and Hutchinson (2021)")
if own := out.supplied():
    out.data(OWN, "US cities in 2007 and their federal tax schedule, as supplied")
    cities = gv.read_table(own / "cities.csv", ids="id").set_index("id")
    tax = gv.BracketTax(gv.read_table(own / "brackets.csv").set_index("threshold")["rate"])
else:
    out.data(STAND_IN, "220 US metros in 2009 without birthplaces, and a log-linear tax")
    data = gv.read_table(public("metros") / "data3.dta", ids="msa").set_index("msa")
    shares = data[["drop22009", "hs22009", "some22009"]].to_numpy()
    pay = data[["wage_drop2009", "wage_hs2009", "wage_some2009"]].to_numpy()
    columns = {
        "households_unskilled": data["emp2009"] * shares.sum(axis=1),
        "households_skilled": data["emp2009"] * data["coll22009"],
        "wage_unskilled": np.average(pay, axis=1, weights=shares),
        "wage_skilled": data["wage_coll2009"],
        "rent": data["rent2009"],
        "housing_supply": 1 / data["inverse"],
    }
    cities, tax = pd.DataFrame(columns), gv.ProgressiveTax(0.18, rate=0.2, at=30_000)

model = gv.TaxSorting(
    {group: cities[f"households_{group}"] for group in GROUPS},
    wages={group: cities[f"wage_{group}"] for group in GROUPS},
    rents=cities["rent"],
    housing_supply=cities["housing_supply"],
    tax=tax,
    income_elasticity={"unskilled": 7.15, "skilled": 12.54},  # Table A1
    rent_elasticity={"unskilled": -5.23, "skilled": -5.23},
    substitution=1.6,
)
table = model.compare_taxes()
paper = {
    "deadweight loss": (0.25, 0.13, 0.10, 0.01),
    "skilled in high-income cities": (25.9, 27.4, 36.1, 33.1),
}
for row, values in paper.items():
    for code, value in zip(table.columns, values, strict=True):
        out.compare(f"Table A3: {row}, {code.replace('_', ' ')}, %", value, table.loc[row, code])
out.table("table_a3", gv.table(table, digits=2))
out.figure("figure_a3", gv.plot.housing_supply(model))
out.figure("figure_a4", gv.plot.tax_sorting(model))
out.finish()
