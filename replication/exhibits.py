"""What the scripts share: where data and figures are, and how results are set beside a paper's."""

import os
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import gravest as gv

ROOT = Path(__file__).resolve().parent.parent
DATA = Path(os.environ.get("GRAVEST_DATA") or ROOT / "data_raw")
PRIVATE = Path(os.environ.get("GRAVEST_PRIVATE") or DATA / "private")
FIGURES = Path(os.environ.get("GRAVEST_FIGURES") or ROOT / "figures")
OWN, STAND_IN, SIMULATED = "the paper's own", "a stand-in", "simulated"


class Exhibits:
    def __init__(self, name: str, title: str) -> None:
        self.name, self.rows, self.folder = name, [], FIGURES / name
        self.folder.mkdir(parents=True, exist_ok=True)
        plt.switch_backend("Agg")
        warnings.showwarning = lambda message, *_: print(f"  Note: {message}")
        print(f"\n{title}\n{'=' * len(title)}")

    def supplied(self) -> Path | None:
        """The folder with the paper's own data, if the user has put it there."""
        return folder if (folder := PRIVATE / self.name).is_dir() else None

    def data(self, kind: str, description: str) -> None:
        """Say what the following results are computed on."""
        self.kind = kind
        print(f"Data ({kind}): {description}")

    def compare(self, quantity: str, paper: float, ours: float) -> None:
        self.rows.append({"quantity": quantity, "paper": paper, "gravest": ours, "data": self.kind})

    def figure(self, name: str, ax: plt.Axes) -> None:
        for ending in ("png", "pdf"):
            ax.figure.savefig(self.folder / f"{name}.{ending}", dpi=200)
        plt.close(ax.figure)

    def table(self, name: str, table: gv.Table) -> None:
        for ending in ("tex", "md"):
            table.save(self.folder / f"{name}.{ending}")

    def finish(self) -> None:
        rows = pd.DataFrame(self.rows).set_index("quantity")
        rows.to_csv(self.folder / "comparison.csv")
        print(
            f"\n{rows.rename_axis(None).to_string(float_format='{:.5g}'.format)}\n\nWrote "
            f"{self.folder}"
        )


def public(name: str) -> Path:
    """A public data set's folder, downloaded if it is not there."""
    return gv.get_data(name, DATA)
