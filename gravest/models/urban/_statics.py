"""Comparative statics of the commuting model: Bamba's Theorems 3 to 6 and 8, turned into levels."""

from collections.abc import Callable
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, require_choice, require_count
from gravest._base._progress import with_progress
from gravest._base._settings import require_limited
from gravest.equilibrium._result import Counterfactual
from gravest.equilibrium._shocks import Shock
from gravest.numerics._fixed_point import solve_fixed_points
from gravest.numerics._kernel import log_sum
from gravest.numerics._types import Codes, Floats

from . import _equations
from ._calibration import City, Observed, Uses
from ._equations import Shocks, Terms
from ._linear import Linear, Response, Sums
from ._solver import own_response
from ._system import link_bounds


class Statics:
    def __init__(self, old: Observed) -> None:
        self._old = old
        self._linear = Linear(old)
        self._ids = old.baseline.ids

    def effects(
        self, variable: str, shock: Shock, new: City, solve: Callable[[], Counterfactual]
    ) -> pd.DataFrame:
        linear = self._linear
        start, impact = self._impact(shock)
        full = linear.full(impact)
        rest = self._values(variable, start) + self._growth(variable, full)
        table = {
            "direct": rest + self._centred(variable, linear.local(impact)),
            "full": rest + self._centred(variable, full),
        }
        result = solve()
        direct = _exact_direct(new, Shocks.of(shock.by_location))
        sizes, logs = self._counted(variable, direct)
        mean = log_sum(logs[sizes > 0] + np.log(sizes[sizes > 0] / sizes.sum()))
        growth = np.log(result.totals["population"]) - mean
        table["direct_exact"] = self._values(variable, direct) + growth * self._to_size(variable)
        table["full_exact"] = np.log(result.changes[variable].to_numpy())
        return pd.DataFrame(table, self._ids)

    def effects_by_degree(
        self, variable: str, shock: Shock, degrees: int, split: bool
    ) -> pd.DataFrame:
        require_count("degrees", degrees)
        require_limited("draws", "degrees", degrees)
        start, impact = self._impact(shock)
        at_once = {
            "own": self._values(variable, start),
            "growth": self._growth(variable, self._linear.full(impact)),
        }
        if not split:
            table = self._series(variable, impact, degrees)
            table[0] += at_once["own"] + at_once["growth"]
            return table
        none = np.zeros_like(impact.residents)
        parts = {
            "residential": self._series(variable, impact._replace(employment=none), degrees),
            "firm": self._series(variable, Sums(none, impact.employment, none), degrees),
        }
        parts |= {
            name: pd.DataFrame({0: values}, self._ids)
            for name, values in at_once.items()
            if np.nan_to_num(values).any()
        }
        return pd.concat(parts, axis=1, names=["effect", "degree"])

    def link_effects(self, symmetric: bool, split: bool) -> pd.DataFrame:
        linear, baseline = self._linear, self._old.baseline
        residents, _ = baseline.totals
        linked = flows = baseline.matrix()
        if symmetric:
            linked = np.triu(flows + flows.T, 1) * np.outer(residents > 0, residents > 0)
        i, j = np.nonzero(linked)
        impacts = partial(link_impacts, linear, flows)
        # The rows of A^-1 for residents, and of its first term, in which a location is alone.
        full = linear.multipliers(np.eye(len(residents)))
        alone = linear.local(Sums(*np.multiply.outer(np.eye(3), np.ones(len(residents)))))

        def response(place: Codes, home: Codes, work: Codes) -> Floats:
            """(28): the residential and the firm effect, and then the direct one."""
            t, (by_residents, by_jobs, by_income) = impacts(home, work), alone.residents[:, place]
            at_home = by_residents * t.residents + by_income * t.income
            return np.array(
                [
                    full.residents[home, place] * t.residents + full.income[home, place] * t.income,
                    full.employment[work, place] * t.employment,
                    (place == home) * at_home + (place == work) * by_jobs * t.employment,
                ]
            )

        effects = response(i, i, j)
        if symmetric:
            effects += response(i, j, i) - response(j, i, j) - response(j, j, i)
        residential, firm, direct = effects
        table = {"direct": direct, "full": residential + firm}
        if split:
            table |= {"residential": residential, "firm": firm}
        if not symmetric:
            worth = Sums(*(part @ residents / residents.sum() for part in full))
            population = link_worth(worth, impacts(i, j), i, j)
            growth = linear.scale.growth(linear.closed_welfare(population)) - population
            table["level"] = table["full"] + growth * linear.to_size.residents[0, i]
        table |= link_bounds(linear, direct, [impacts(i, j), *[impacts(j, i)] * symmetric])
        ends = [self._ids[i], self._ids[j]]
        return pd.DataFrame(table, pd.MultiIndex.from_arrays(ends, names=["origin", "destination"]))

    def _series(self, variable: str, impact: Sums, degrees: int) -> pd.DataFrame:
        terms = islice(self._linear.by_degree(impact), degrees + 1)
        columns = {
            degree: self._centred(variable, next(terms))
            for degree in with_progress(range(degrees + 1), "Degrees")
        }
        return pd.DataFrame(columns, self._ids).rename_axis(columns="degree")

    def _impact(self, shock: Shock) -> tuple[Response, Sums]:
        """What a shock does at unchanged residents, jobs and incomes; and then to the sums, T."""
        linear, p, baseline = self._linear, self._old.parameters, self._old.baseline
        shocks, still = Shocks.of(shock.by_location), np.zeros((1, linear.size))
        nearby = self._closer(shock.shared.get("times"))
        gaps = linear.implied(nearby, linear.rents(still, still, shocks), shocks)
        # A higher wage still raises the wage bill, and so the firms' rent.
        per_wage = linear.implied(Uses(still, still), linear.rents(still, still + 1 / p.epsilon))
        destination = gaps.destination / (1 - per_wage.destination)
        terms = Terms(gaps.origin + per_wage.origin * destination, destination)
        start = Response(terms, still, still, linear.rents(still, destination / p.epsilon, shocks))
        own = terms.origin, terms.destination, terms.origin
        impact = np.add(linear.sums(terms), own)
        if shock.ease is not None:
            pairs, ease = baseline.pairs, np.where(baseline.flow > 0, shock.ease, 0.0)
            _require_finite(ease)
            by_home, by_work = pairs.sums(baseline.flow * ease)
            by_pay = pairs.sum_by(0, baseline.flow * ease * pairs.spread(1, linear.wages))
            impact += np.divide([by_home, by_work, by_pay], linear.totals)[:, None]
        return start, Sums(*impact)

    def _closer(self, saved: Any) -> Uses:
        """The log change in the densities nearby, from the time that is saved."""
        city, p, geography = self._linear.city, self._old.parameters, self._old.geography
        gains = np.zeros((2, 1, len(self._ids)))
        spillovers = (city.neighbours, p.amenity_decay), (city.colleagues, p.agglomeration_decay)
        for gain, (spillover, decay) in zip(gains, spillovers, strict=True):
            if saved is not None and decay is not None:
                _require_finite(saved)
                density = np.asarray(spillover.log_density)
                logs = geography.log_weights(decay, density > -np.inf) + density
                shares = np.exp(logs - np.asarray(spillover.log_baseline)[:, None])
                gain += decay * (shares * saved).sums()[0]
        return Uses(*gains)

    def _values(self, variable: str, response: Response) -> Floats:
        """NaN where a location has no such quantity."""
        city, p = self._linear.city, self._old.parameters
        homes, jobs = (np.where(has, 1, np.nan) for has in (city.has_residents, city.has_jobs))
        in_use = Uses(*[np.fmin(homes, jobs)] * 2) if p.is_shared else Uses(homes, jobs)
        values = {
            "residents": homes * response.residents,
            "employment": jobs * response.employment,
            "wage": jobs * response.terms.destination / p.epsilon,
            **p.by_market(Uses(*map(np.multiply, response.rents, in_use))),
        }
        require_choice("variable", variable, list(values))
        return values[variable][0]

    def _counted(self, variable: str, response: Response) -> tuple[Floats, Floats]:
        """The sizes and log changes by which the city's size is measured."""
        city = self._linear.city
        if variable == "employment":
            return city.employment, response.employment[0]
        return city.residents, response.residents[0]

    def _to_size(self, variable: str) -> Floats:
        return self._values(variable, self._linear.to_size)

    def _centred(self, variable: str, normalised: Response) -> Floats:
        """Take out the growth, so that the city keeps its size."""
        sizes, logs = self._counted(variable, normalised)
        growth = np.average(logs, weights=sizes)
        return self._values(variable, normalised) - growth * self._to_size(variable)

    def _growth(self, variable: str, full: Response) -> Floats:
        """What migration adds."""
        linear = self._linear
        growth = linear.scale.growth(linear.closed_welfare(linear.population(full)))
        return growth * self._to_size(variable)


def link_impacts(linear: Linear, flows: Floats, home: Codes, work: Codes) -> Sums:
    """T in (26) and (65): of a fall in each link's log cost, on its own ends."""
    flow, totals = linear.parameters.epsilon * flows[home, work], linear.totals
    return Sums(
        flow / totals.residents[home],
        flow / totals.employment[work],
        flow * linear.wages[work] / totals.income[home],
    )


def link_worth(worth: Sums, impacts: Sums, home: Codes, work: Codes) -> Floats:
    """The links' effects on something, given the `worth` to it of each location's sums."""
    at_home = worth.residents[home] * impacts.residents + worth.income[home] * impacts.income
    return at_home + worth.employment[work] * impacts.employment


def _require_finite(change: Any) -> None:
    if np.isinf(change).any():
        raise DataError("Closing a link is an infinite change in logs, with no first-order effect.")


def _exact_direct(city: City, shocks: Shocks) -> Response:
    """(19): each location's own equations, with the others' residents, jobs and incomes fixed."""
    p, still = city.parameters, np.zeros((1, len(city.residents)))
    spillovers = city.neighbours, city.colleagues
    closer = [np.nan_to_num(spillover.nearby(still), neginf=0) for spillover in spillovers]

    def settle(quantities: Callable[[Terms], Sums], moves: bool) -> Response:
        def respond(points: Floats) -> tuple[Response, Floats]:
            terms = Terms(*np.hsplit(points, 2))
            living, working, earned = quantities(terms)
            wage_bill = working + terms.destination / p.epsilon
            rents, home_share = _equations.rents(city, shocks, earned, wage_bill, 0.0)
            neighbours, colleagues = (
                gain + np.logaddexp(np.log(s.own_share) + own, np.log1p(-np.fmin(s.own_share, 1)))
                for s, gain, own in zip(spillovers, closer, (living, working), strict=True)
            )
            origin = _equations.origin_term(p, shocks, neighbours, rents)
            destination = p.epsilon * _equations.wage(p, shocks, colleagues, rents)
            gaps = (
                np.where(city.has_residents, origin - terms.origin, 0),
                np.where(city.has_jobs, destination - terms.destination, 0),
            )
            steps = own_response(p, city, home_share).steps(*gaps) if moves else gaps
            steps = steps[0] * city.has_residents, steps[1] * city.has_jobs
            return Response(terms, living, working, rents), points + np.hstack(steps)

        cause = "A location's own spillovers outweigh its dispersion forces."
        start = np.hstack([still, still])
        solved = solve_fixed_points(lambda _: lambda points, _: respond(points)[1], start, cause)
        with np.errstate(all="ignore"):
            return respond(solved.points)[0]

    held = settle(lambda _: Sums(still, still, still), moves=False).terms
    access = _equations.job_access(city, held.destination)
    workers = _equations.worker_access(city, held.origin)

    def quantities(terms: Terms) -> Sums:
        living = _equations.residents(city, terms, access, still)
        earned = living if p.goods_share == 1 else _equations.income(city, terms, access, still)
        return Sums(living, _equations.employment(city, terms, workers, still), earned)

    return settle(quantities, moves=True)
