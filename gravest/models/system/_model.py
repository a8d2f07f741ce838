"""Any constant-elasticity spatial model (Bamba, Section 2)."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse.linalg import LinearOperator, eigs

from gravest._base._errors import ConvergenceError, DataError, OptionError, listing, require_choice
from gravest._base._memory import require_memory
from gravest._base._progress import with_progress
from gravest._base._settings import require_limited
from gravest.data.flows._flows import Flows
from gravest.data.parse._ids import id_text, positions_of
from gravest.data.places._pair_matrix import is_matrix
from gravest.equilibrium._model import Immutable
from gravest.equilibrium._result import Counterfactual
from gravest.equilibrium._shocks import by_location, by_pair, part_of
from gravest.numerics import _fixed_point
from gravest.numerics._kernel import Kernel, log_sum_by
from gravest.numerics._pairs import ListedPairs
from gravest.numerics._types import Floats

Shocks = Mapping[str, Any]
_DENSE_EIGENVALUES_UP_TO = 300


class _Split(NamedTuple):
    """The system with `held` moved to the right: how logs of x, and each degree, follow."""

    to_variables: Floats
    local: Floats
    partner: Floats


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
        self, shares: Mapping[str, Any], *, left: Any, partner: Any, local: Any = None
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
        kernels = [_kernel_of(table, ids, name) for name, table in tables.items()]
        names = list(tables)
        own = _exponents(left, "left", names) - _exponents(local, "local", names)
        self._set_up(names, ids, kernels, own, _exponents(partner, "partner", names))

    def _set_up(
        self, names: list[str], ids: pd.Index, kernels: list[Kernel], own: Floats, partner: Floats
    ) -> None:
        self._names, self._ids, self._own, self._partner = names, ids, own, partner
        self._shares = [_row_shares(kernel, kernel.logs) for kernel in kernels]
        self._filled = np.array([kernel.filled[0] for kernel in kernels])
        self._spillovers = self._split(None).partner
        for h, k in zip(*np.nonzero(self._spillovers), strict=True):
            if (undefined := kernels[h].filled[1] & ~self._filled[k]).any():
                raise DataError(
                    f"{listing(ids[undefined])} has no shares in {names[k]!r}, yet {names[h]!r} "
                    "elsewhere depends on it."
                )

    @property
    def flows(self) -> dict[str, pd.DataFrame]:
        """Each equation's shares."""
        tables = (pd.DataFrame(kernel.to_array(), self._ids, self._ids) for kernel in self._shares)
        return dict(zip(self._names, tables, strict=True))

    @property
    def uniqueness_radius(self) -> float:
        """The spectral radius of the absolute spillovers, `|partner (left - local)^-1|`."""
        return float(np.abs(np.linalg.eigvals(np.abs(self._spillovers))).max())

    @property
    def is_unique(self) -> bool:
        """Whether the radius is below one, which is enough for one equilibrium in any geography."""
        return self.uniqueness_radius < 1 - 1e-12

    def spectral_radius(self, held: Any = None) -> float:
        """The rate at which `neumann_terms` decay on these shares. They sum if it is below one."""
        split, shape = self._split(held), self._filled.shape
        size = self._filled.size
        if size <= _DENSE_EIGENVALUES_UP_TO:
            return float(np.abs(np.linalg.eigvals(self._spillover_matrix(split))).max())
        if not (split.local.any() or split.partner.any()):
            return 0.0
        operator = LinearOperator(
            (size, size), lambda z: self._propagate(split, z.reshape(shape)).ravel(), dtype=float
        )
        start = np.random.default_rng(0).random(size)
        return float(
            np.abs(eigs(operator, 4, v0=start, ncv=40, tol=1e-10, return_eigenvectors=False)).max()
        )

    def counterfactual(self, shocks: Shocks) -> Counterfactual["ElasticitySystem"]:
        """Exact changes. If the equations leave a scale open, as with a numeraire, the logs'
        means are kept as small as they can be. `welfare` is None: the system does not define it.
        """
        logs = self._read(shocks)

        def sums(fraction: float) -> Any:
            kernels = [
                _shocked(k, part_of(change, fraction))
                for k, change in zip(self._shares, logs, strict=True)
            ]
            for name, kernel, filled in zip(self._names, kernels, self._filled, strict=True):
                if (cut := filled & ~kernel.filled[0]).any():
                    raise DataError(
                        f"The shock closes every link of {listing(self._ids[cut])} in {name!r}."
                    )
            return lambda y: np.array(
                [
                    k.log_product(z[None])[0]
                    for k, z in zip(kernels, self._spillovers @ y, strict=True)
                ]
            )

        composite, residual, evaluations = self._solve(sums)
        moved = [
            _row_shares(kernel, kernel.logs + change + pull[kernel.ends[1]])
            for kernel, change, pull in zip(
                self._shares, logs, self._spillovers @ composite, strict=True
            )
        ]
        changes = np.exp(self._table(self._split(None), composite))
        return Counterfactual(changes, None, self._with(shares=moved), residual, evaluations)

    def counterfactuals(
        self, scenarios: Mapping[Any, Shocks]
    ) -> dict[Any, Counterfactual["ElasticitySystem"]]:
        """Solve `{name: shocks}`, in turn: each scenario has shares of its own."""
        return {name: self.counterfactual(shocks) for name, shocks in scenarios.items()}

    def first_order(self, shocks: Shocks) -> pd.DataFrame:
        """Log changes to first order, `A^-1 T` times the log shock, from products with vectors."""
        return self._table(self._split(None), self._first_order(self._impact(self._read(shocks))))

    def direct(self, shocks: Shocks, *, held: Any = None, exact: bool = False) -> pd.DataFrame:
        """Log changes with other locations' variables held fixed: the local direct effect.

        `held="others"` also fixes the location's other variables, which gives the single-variable
        effect. A matrix V fixes `prod_k x_ik^V[h, k]` in each equation (Theorem 2).
        """
        return self._table(self._split(held), self._impact(self._read(shocks), exact))

    def neumann_terms(self, shocks: Shocks, degrees: int = 8, *, held: Any = None) -> pd.DataFrame:
        """The first-order change by degree of separation from the shock; degree 0 is `direct`."""
        return self._neumann(self._impact(self._read(shocks)), degrees, held)

    def remainder_bounds(self, shocks: Shocks, *, held: Any = None) -> pd.DataFrame:
        """Bounds on `|first_order - direct|` in any location; double them for a ratio of two.

        Row "norm" is Theorem 1's. Row "by_variable" keeps the equations apart, so it is never
        larger, and finite wherever the equilibrium is unique.
        """
        split, impact = self._split(held), np.abs(self._impact(self._read(shocks))).max(axis=1)
        gains, response = np.abs(split.local) + np.abs(split.partner), np.abs(split.to_variables)
        norm, bounds = gains.sum(axis=1).max(), np.full((2, len(impact)), np.inf)
        if norm < 1:
            bounds[0] = response.sum(axis=1) * impact.max() * norm / (1 - norm)
        if np.abs(np.linalg.eigvals(gains)).max() < 1 - 1e-12:
            bounds[1] = response @ np.linalg.solve(np.eye(len(gains)) - gains, gains @ impact)
        return pd.DataFrame(bounds, ["norm", "by_variable"], self._names)

    def __repr__(self) -> str:
        return f"<ElasticitySystem of {len(self._ids):,} locations in {listing(self._names)}>"

    def _split(self, held: Any) -> _Split:
        if isinstance(held, str):
            require_choice("held", held, ["others"])
            held = np.diag(np.diag(self._own)) - self._own
        moved = _exponents(held, "held", self._names)
        if np.linalg.cond(self._own + moved) > 1e12:
            raise OptionError(
                "The exponents on a location's own variables must form an invertible matrix."
            )
        inverse = np.linalg.inv(self._own + moved).astype(np.float64)
        return _Split(inverse, moved @ inverse, self._partner @ inverse)

    def _read(self, shocks: Shocks) -> list[Floats]:
        if not isinstance(shocks, Mapping):
            raise OptionError(f"A shock is a mapping from equations to ratios, not {shocks!r}.")
        if unknown := set(shocks) - set(self._names):
            raise OptionError(
                f"There is no equation {listing(unknown)}; there are {listing(self._names, 10)}."
            )
        logs = []
        for name, kernel in zip(self._names, self._shares, strict=True):
            ratios = shocks.get(name)
            keyed = isinstance(ratios, Mapping | pd.Series)
            if is_matrix(ratios) or (keyed and pd.Series(ratios).index.nlevels == 2):
                logs.append(
                    by_pair(
                        ratios, self._ids, ListedPairs(kernel.ends, kernel.size), name, closed=0.0
                    )
                )
            else:
                logs.append(by_location(ratios, self._ids, name)[kernel.ends[0]])
        return logs

    def _impact(self, logs: list[Floats], exact: bool = False) -> Floats:
        """The change in the log of each sum at unchanged variables."""
        rows = []
        for kernel, change in zip(self._shares, logs, strict=True):
            if exact:
                rows.append(log_sum_by(kernel.logs + change, kernel.ends[0], kernel.size))
            elif np.isinf(change).any():
                raise DataError(
                    "Closing a link is an infinite change in logs, with no first-order effect."
                )
            else:
                weighted = np.exp(kernel.logs) * change
                rows.append(np.bincount(kernel.ends[0], weighted, kernel.size).astype(np.float64))
        return np.where(self._filled, rows, 0)

    def _propagate(self, split: _Split, composite: Floats) -> Floats:
        passed = zip(self._shares, split.partner @ composite, strict=True)
        return split.local @ composite + np.array([kernel.product(pull) for kernel, pull in passed])

    def _spillover_matrix(self, split: _Split) -> Floats:
        require_memory(40 * self._filled.size**2, "The matrix of spillovers", "Use first_order.")
        blocks = [
            np.kron(row, kernel.to_array())
            for row, kernel in zip(split.partner, self._shares, strict=True)
        ]
        return np.vstack(blocks) + np.kron(split.local, np.eye(len(self._ids)))

    def _multipliers(self) -> Floats:
        """`A^-1`, by variable, location, equation and location."""
        split, shape = self._split(None), self._filled.shape
        inverse = np.linalg.inv(np.eye(self._filled.size) - self._spillover_matrix(split))
        return np.tensordot(split.to_variables, inverse.reshape(shape + shape), 1)

    def _neumann(self, impact: Floats, degrees: int, held: Any) -> pd.DataFrame:
        require_limited("draws", "degrees", degrees)
        split, terms = self._split(held), {}
        for degree in with_progress(range(degrees + 1), "Degrees"):
            terms[degree], impact = self._table(split, impact), self._propagate(split, impact)
        return pd.concat(terms, axis=1, names=["degree", "variable"]).swaplevel(axis=1)[self._names]

    def _first_order(self, impact: Floats) -> Floats:
        split, unit = self._split(None), np.abs(impact).max() or 1.0
        return (
            unit
            * self._solve(lambda part: lambda y: part * impact / unit + self._propagate(split, y))[
                0
            ]
        )

    def _solve(self, sums: Any) -> tuple[Floats, float, int]:
        """Solve `y = sums(y)` for logs y of the left-hand sides.

        A constant added to y comes back multiplied by the spillovers, so it can be solved for
        exactly afterwards. Leaving it out speeds the iteration, and admits an open scale.
        """
        filled, shape = self._filled, self._filled.shape

        def means(y: Floats) -> Floats:
            return np.where(filled, y, 0).sum(axis=1, keepdims=True) / filled.sum(
                axis=1, keepdims=True
            )

        def problem(fraction: float) -> _fixed_point.Mapping:
            image = sums(fraction)

            def mapping(points: Floats, _: Any) -> Floats:
                y = image(points.reshape(shape))
                return np.where(filled, y - means(y), 0).reshape(1, -1)

            return mapping

        cause = (
            f"The uniqueness radius is {self.uniqueness_radius:.3g}; from one on there may be "
            "many equilibria, or none."
        )
        solved = _fixed_point.solve_fixed_points(problem, np.zeros((1, filled.size)), cause)
        centred = solved.points.reshape(shape)
        drift, feedback = means(sums(1.0)(centred)), np.eye(shape[0]) - self._spillovers
        constants = self._own @ np.linalg.pinv(feedback @ self._own, rtol=1e-10) @ drift
        if np.abs(feedback).max() < 1e-12:
            constants = np.zeros_like(drift)
        if (gap := float(np.abs(feedback @ constants - drift).max())) > 1e-8:
            raise ConvergenceError(
                f"No equilibrium was found: the residual is {gap:.1e} in every location. The "
                "equations leave a scale open, and hold after this shock only if some constant "
                "of the model adjusts, such as a level of welfare."
            )
        return (
            np.where(filled, centred + constants, 0),
            float(solved.residuals[0]),
            int(solved.evaluations[0]),
        )

    def _table(self, split: _Split, composite: Floats) -> pd.DataFrame:
        involved = split.to_variables != 0
        with np.errstate(invalid="ignore"):
            terms = np.where(involved[:, :, None], split.to_variables[:, :, None] * composite, 0)
        values = np.where(involved @ ~self._filled, np.nan, terms.sum(axis=1))
        return pd.DataFrame(values.T, self._ids, self._names)


def _exponents(values: Any, name: str, names: list[str]) -> Floats:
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
    values = table.apply(pd.to_numeric, errors="coerce").to_numpy(np.float64, na_value=np.nan)[
        order
    ]
    if not (np.isfinite(values) & (values >= 0)).all() or not values.any():
        raise DataError(f"The shares of {name!r} must be numbers, none negative and not all zero.")
    rows, columns = np.nonzero(values)
    return Kernel(rows, columns, np.log(values[rows, columns]), len(ids))


def _shocked(kernel: Kernel, change: Floats) -> Kernel:
    return Kernel(*kernel.ends, kernel.logs + change, kernel.size)


def _row_shares(kernel: Kernel, logs: Floats) -> Kernel:
    return Kernel(
        *kernel.ends,
        logs - log_sum_by(logs, kernel.ends[0], kernel.size)[kernel.ends[0]],
        kernel.size,
    )
