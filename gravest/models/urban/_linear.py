"""The model to first order: Bamba's Theorem 8, with each location's equations solved in advance.

Of the seven variables of Section D.1, the two terms of a flow fix the others. What links locations
are the sums in (LR), (LF) and (y), whose shares are the paper's X_(1), X_(2) and X_(3), and the
spillovers if they travel. The paper's variables are normalised: they leave out the factor that
keeps the city's size, whose effect is `to_size`.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from gravest._base._errors import ConvergenceError
from gravest._base._memory import require_memory
from gravest.equilibrium._open_city import Scale
from gravest.numerics._types import Floats

from ._calibration import City, Observed, Uses
from ._equations import Shocks, Terms, clearing_rents, origin_term, wage
from ._solver import own_response


class Sums(NamedTuple):
    """Log changes in the sums behind residents, employment and income. Those that a shock makes
    are the paper's T. Like all arrays here, they have a row for each case.
    """

    residents: Floats
    employment: Floats
    income: Floats


class Response(NamedTuple):
    """Log changes in every variable."""

    terms: Terms
    residents: Floats
    employment: Floats
    rents: Uses


NO_SHOCK = Shocks(*np.zeros((4, 1)))


class Linear:
    def __init__(self, old: Observed) -> None:
        self.city = city = City(old)
        self.parameters = p = old.parameters
        self.size = len(old.baseline.ids)
        self.home_share = np.exp(city.log_floor_shares.homes) if p.is_shared else None
        self.own = own_response(p, city, self.home_share)
        self.wages = old.known_wages
        # What a flow is divided by to give its share of each sum; infinite where there is none.
        totals = city.residents, city.employment, city.commutes.product(self.wages[None])[0]
        self.totals = Sums(*(np.where(total > 0, total, np.inf) for total in totals))

    def sums(self, terms: Terms) -> Sums:
        """X_(1), X_(2) and X_(3), each times the other end's term."""
        flows, gross = self.city.commutes, 1 + 1 / self.parameters.epsilon
        paid = np.vstack([terms.destination, gross * self.wages * terms.destination])
        to_jobs, to_earnings = np.split(flows.product(paid), 2)
        sums = to_jobs, flows.product(terms.origin, axis=1), to_earnings
        return Sums(*(own / total for own, total in zip(sums, self.totals, strict=True)))

    def rents(self, income: Floats, wage_bill: Floats, shocks: Shocks = NO_SHOCK) -> Uses:
        spending = Uses(income, wage_bill)
        if (share := self.home_share) is not None:
            spending = Uses(*[share * income + (1 - share) * wage_bill] * 2)
        return clearing_rents(self.parameters, shocks, spending)

    def response(self, terms: Terms, sums: Sums) -> Response:
        working = terms.destination + sums.employment
        wage_bill = working + terms.destination / self.parameters.epsilon
        rents = self.rents(terms.origin + sums.income, wage_bill)
        return Response(terms, terms.origin + sums.residents, working, rents)

    def implied(self, nearby: Uses, rents: Uses, shocks: Shocks = NO_SHOCK) -> Terms:
        p = self.parameters
        return Terms(
            origin_term(p, shocks, nearby.homes, rents) * self.city.has_residents,
            p.epsilon * wage(p, shocks, nearby.firms, rents) * self.city.has_jobs,
        )

    def from_others(self, response: Response) -> Uses:
        """What other locations add to the densities near each."""
        homes, firms = self.city.neighbours, self.city.colleagues
        return Uses(
            homes.first_order(response.residents) - homes.own_share * response.residents,
            firms.first_order(response.employment) - firms.own_share * response.employment,
        )

    def local(self, sums: Sums, others: Uses | None = None) -> Response:
        """The paper's `Gamma^-1`: each location's own equations, given what comes from outside."""
        city, still = self.city, np.zeros_like(sums.residents)
        others = others or Uses(still, still)
        nearby = Uses(
            others.homes + city.neighbours.own_share * sums.residents,
            others.firms + city.colleagues.own_share * sums.employment,
        )
        gaps = self.implied(nearby, self.rents(sums.income, sums.employment))
        origin, destination = self.own.steps(*gaps)
        return self.response(Terms(origin * city.has_residents, destination * city.has_jobs), sums)

    def by_degree(self, impact: Sums) -> Iterator[Response]:
        """The terms of the Neumann series, (31)."""
        response = self.local(impact)
        while True:
            yield response
            response = self.local(self.sums(response.terms), self.from_others(response))

    def given_terms(self, terms: Terms, impact: Sums) -> Response:
        return self.response(terms, Sums(*map(np.add, self.sums(terms), impact)))

    def step(self, terms: Floats, impact: Sums) -> Floats:
        """The terms that follow locally from these, which are the same in equilibrium."""
        old = Terms(*np.hsplit(terms, 2))
        sums = Sums(*map(np.add, self.sums(old), impact))
        return np.hstack(self.local(sums, self.from_others(self.response(old, sums))).terms)

    def constant(self, value: float, cases: int = 1) -> Sums:
        return Sums(*np.full((3, cases, self.size), value))

    def full(self, impact: Sums) -> Response:
        """`A^-1 T`, (65), for one case, from products with vectors."""
        count, none = 2 * self.size, self.constant(0.0)
        left = LinearOperator(
            (count, count), lambda x: x - self.step(x[None], none)[0], dtype=np.float64
        )
        right = self.step(np.zeros((1, count)), impact)[0]
        terms, failed = gmres(left, right, rtol=1e-12, restart=min(count, 200), maxiter=10)
        if failed and np.linalg.norm(left @ terms - right) > 1e-9 * np.linalg.norm(right):
            raise ConvergenceError(
                "The first-order effects were not found: the city is at the edge of stability, "
                "where they are infinite. Lower the spillovers."
            )
        return self.given_terms(Terms(*np.hsplit(terms[None], 2)), impact)

    def multipliers(self, weights: Floats) -> Sums:
        """Rows of `A^-1`: the effect of each location's sums on weighted sums of log residents.

        Each part has a row for each location shocked, and a column for each row of `weights`.
        """
        size = self.size
        require_memory(400 * size**2, f"The links of {size:,} locations", "Aggregate them.")
        none, each = self.constant(0.0), np.eye(2 * size)
        residents = self.given_terms(Terms(*np.hsplit(each, 2)), none).residents
        worth = np.linalg.solve(each - self.step(each, none), residents @ weights.T)
        still, parts = np.zeros((size, size)), []
        for name in Sums._fields:
            impact = Sums(still, still, still)._replace(**{name: np.eye(size)})
            at_rest = self.response(Terms(still, still), impact)
            parts.append(np.hstack(self.local(impact, self.from_others(at_rest)).terms) @ worth)
        return Sums(parts[0] + weights.T, parts[1], parts[2])

    def population(self, response: Response) -> Floats:
        return np.average(response.residents, axis=1, weights=self.city.residents)

    @cached_property
    def _to_a_common_factor(self) -> tuple[Response, float]:
        response = self.full(self.constant(1.0))
        return response, self.population(response).item()

    @property
    def to_size(self) -> Response:
        """The elasticities to the city's size: Corollary 1's, if supply is the same everywhere."""
        (terms, residents, employment, rents), size = self._to_a_common_factor
        terms, rents = Terms(*np.divide(terms, size)), Uses(*np.divide(rents, size))
        return Response(terms, residents / size, employment / size, rents)

    @property
    def scale(self) -> Scale:
        """Normalised, the population is welfare^theta, times the common factor."""
        welfare = (1 - 1 / self._to_a_common_factor[1]) / self.parameters.epsilon
        return self.city.scale._replace(welfare=welfare)

    def closed_welfare(self, population: Floats) -> Floats:
        """The closed city's log gain, from the log change in the normalised population."""
        return population / self._to_a_common_factor[1] / self.parameters.epsilon
