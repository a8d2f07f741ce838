"""Any constant-elasticity spatial model (Bamba, Section 2)."""

from collections.abc import Hashable, Mapping
from typing import Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gravest._base._errors import DataError, OptionError, listing, require_choice
from gravest.data.flows._flows import Flows
from gravest.data.parse._ids import id_text, positions_of
from gravest.data.places._pair_matrix import is_matrix
from gravest.equilibrium._model import Immutable
from gravest.equilibrium._recipe import Recipe
from gravest.equilibrium._result import Counterfactual
from gravest.equilibrium._shocks import LocationRatios, PairRatios, by_location, by_pair
from gravest.numerics._kernel import Kernel
from gravest.numerics._pairs import ListedPairs
from gravest.numerics._types import Floats

from . import _solver
from ._equations import System, row_shares

Shocks = Mapping[str, LocationRatios | PairRatios]
Held = ArrayLike | str | None
_Name = TypeVar("_Name", bound=Hashable)


class ElasticitySystem(Immutable):
    """H equations for each location i, in H positive variables x:

        prod_k x_ik^left[h, k] = sum_j K_ijh * prod_k x_ik^local[h, k] * x_jk^partner[h, k]

    Changes depend on K only through each term's share of its sum, which flows reveal.

    A shock is `{equation: ratio of new to old K}`. A ratio is a number, a mapping or Series by
    location i, a labelled matrix, or `{(i, j): ratio}`; zero closes a link.

    Args:
        shares: `{name: flows}` for each equation, in order, as `Flows` or a labelled matrix with
            i in its rows. Rows are scaled to sum to one. The variables take the same names.
        left, partner, local: The H × H exponents; `local` is zero by default.
    """

    def __init__(
        self,
        shares: Mapping[str, Flows | pd.DataFrame],
        *,
        left: ArrayLike,
        partner: ArrayLike,
        local: ArrayLike | None = None,
    ) -> None:
        if not isinstance(shares, Mapping) or not shares:
            raise OptionError("shares is a mapping from each equation's name to its flows.")
        tables = {
            name: t.to_matrix().fillna(0) if isinstance(t, Flows) else t
            for name, t in shares.items()
        }
        if not all(isinstance(table, pd.DataFrame) for table in tables.values()):
            raise DataError("Each equation's shares must be Flows or a labelled DataFrame.")
        ids = pd.Index(map(id_text, next(iter(tables.values())).index), dtype="str", name="id")
        kernels = [row_shares(_kernel_of(table, ids, name)) for name, table in tables.items()]
        names = list(tables)
        own = _exponents(left, "left", names) - _exponents(local, "local", names)
        self._system = System(names, ids, kernels, own, _exponents(partner, "partner", names))

    @property
    def flows(self) -> dict[str, pd.DataFrame]:
        """Each equation's shares."""
        ids, shares = self._system.ids, zip(self._system.names, self._system.shares, strict=True)
        return {name: pd.DataFrame(kernel.to_array(), ids, ids) for name, kernel in shares}

    @property
    def uniqueness_radius(self) -> float:
        """The spectral radius of the absolute spillovers, `|partner (left - local)^-1|`."""
        return self._system.uniqueness_radius

    @property
    def is_unique(self) -> bool:
        """Whether the radius is below one, which is enough for one equilibrium in any geography."""
        return self.uniqueness_radius < 1 - 1e-12

    def spectral_radius(self, held: Held = None) -> float:
        """The rate at which `neumann_terms` decay on these shares. They sum if it is below one."""
        return _solver.spectral_radius(self._system, self._system.split(self._held(held)))

    def counterfactual(self, shocks: Shocks) -> Counterfactual[Self]:
        """Exact changes. If the equations leave a scale open, as with a numeraire, the logs'
        means are kept as small as they can be. `welfare` is None: the system does not define it.
        """
        system, shock = self._system, self._read(shocks)
        y, solved = _solver.exact(system, shock)
        changes = np.exp(system.variables(y, system.split()))
        model = self._with(system=system.moved(shock, y))
        residual, evaluations = float(solved.residuals[0]), int(solved.evaluations[0])
        return Counterfactual(changes, None, model, residual, evaluations)

    def counterfactuals(
        self, scenarios: Mapping[_Name, Shocks]
    ) -> dict[_Name, Counterfactual[Self]]:
        """Solve `{name: shocks}`, in turn: each scenario has shares of its own."""
        return {name: self.counterfactual(shocks) for name, shocks in scenarios.items()}

    def first_order(self, shocks: Shocks) -> pd.DataFrame:
        """Log changes to first order, `A^-1 T` times the log shock, from products with vectors."""
        return _solver.first_order(self._system, self._read(shocks))

    def direct(self, shocks: Shocks, *, held: Held = None, exact: bool = False) -> pd.DataFrame:
        """Log changes with other locations' variables held fixed: the local direct effect.

        `held="others"` also fixes the location's other variables, which gives the single-variable
        effect. A matrix V fixes `prod_k x_ik^V[h, k]` in each equation (Theorem 2).
        """
        return self._system.direct(self._read(shocks), self._held(held), exact)

    def neumann_terms(self, shocks: Shocks, degrees: int = 8, *, held: Held = None) -> pd.DataFrame:
        """The first-order change by degree of separation from the shock; degree 0 is `direct`."""
        return self._system.neumann_terms(self._read(shocks), degrees, self._held(held))

    def remainder_bounds(self, shocks: Shocks, *, held: Held = None) -> pd.DataFrame:
        """Bounds on `|first_order - direct|` in any location; double them for a ratio of two.

        Row "norm" is Theorem 1's. Row "by_variable" keeps the equations apart, so it is never
        larger, and finite wherever the equilibrium is unique.
        """
        return self._system.remainder_bounds(self._read(shocks), self._held(held))

    def __repr__(self) -> str:
        system = self._system
        return f"<ElasticitySystem of {len(system.ids):,} locations in {listing(system.names)}>"

    @property
    def _recipe(self) -> Recipe:
        """The shares and exponents are all that a system holds, however it came about."""
        system = self._system
        arguments = {"shares": self.flows, "left": system.own, "partner": system.partner}
        return Recipe(type(self), arguments, ())

    def _summary(self) -> str:
        system = self._system
        exponents = {"left less local": system.own, "partner": system.partner}
        tables = [
            f"Exponents, {name}:\n{pd.DataFrame(values, system.names, system.names)}"
            for name, values in exponents.items()
        ]
        radius = f"Uniqueness radius: {self.uniqueness_radius:.4g}"
        return "\n\n".join([repr(self).strip("<>"), *tables, radius])

    def _held(self, held: Held) -> Floats:
        if isinstance(held, str):
            require_choice("held", held, ["others"])
            return np.diag(np.diag(self._system.own)) - self._system.own
        return _exponents(held, "held", self._system.names)

    def _read(self, shocks: Shocks) -> list[Floats]:
        if not isinstance(shocks, Mapping):
            raise OptionError(f"A shock is a mapping from equations to ratios, not {shocks!r}.")
        names, ids = self._system.names, self._system.ids
        if unknown := set(shocks) - set(names):
            raise OptionError(
                f"There is no equation {listing(unknown)}; there are {listing(names, 10)}."
            )
        logs = []
        for name, kernel in zip(names, self._system.shares, strict=True):
            ratios = shocks.get(name)
            keyed = isinstance(ratios, Mapping | pd.Series)
            if is_matrix(ratios) or (keyed and pd.Series(ratios).index.nlevels == 2):
                pairs = ListedPairs(kernel.ends, kernel.size)
                logs.append(by_pair(ratios, ids, pairs, name, closed=0.0))
            else:
                logs.append(by_location(ratios, ids, name)[kernel.ends[0]])
        return logs


def as_model(system: System) -> ElasticitySystem:
    """The public face of a system that another model has built from its own pairs."""
    model = ElasticitySystem.__new__(ElasticitySystem)
    model._system = system  # noqa: SLF001 (the constructor takes only labelled tables)
    return model


def _exponents(values: ArrayLike | None, name: str, names: list[str]) -> Floats:
    size = len(names)
    if isinstance(values, pd.DataFrame):
        values = values.reindex(index=names, columns=names)
    matrix = np.atleast_2d(np.array(np.zeros((size, size)) if values is None else values, float))
    if matrix.shape != (size, size) or not np.isfinite(matrix).all():
        raise OptionError(
            f"{name} must be a {size} × {size} matrix, with rows and columns for {listing(names)}."
        )
    return matrix


def _kernel_of(table: pd.DataFrame, ids: pd.Index, name: str) -> Kernel:
    if table.shape != (len(ids), len(ids)):
        raise DataError(
            f"The shares of {name!r} must have the same {len(ids):,} locations on both sides."
        )
    order = np.ix_(*(positions_of(axis, ids, f"The shares of {name!r}") for axis in table.axes))
    numbers = table.apply(pd.to_numeric, errors="coerce")
    values = numbers.to_numpy(np.float64, na_value=np.nan)[order]
    if not (np.isfinite(values) & (values >= 0)).all() or not values.any():
        raise DataError(f"The shares of {name!r} must be numbers, none negative and not all zero.")
    rows, columns = np.nonzero(values)
    return Kernel(rows, columns, np.log(values[rows, columns]), len(ids))
