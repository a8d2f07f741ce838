"""How a location responds to its own terms, and the solver's step that this makes fast."""

import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gravest.equilibrium._steps import Gap, OwnResponse, split_gap
from gravest.numerics._types import Codes, Floats, Mask

from ._calibration import City, UrbanParameters
from ._equations import Shocks, State, Terms, conditions, job_access, worker_access


class Local(NamedTuple):
    """A value for each of the quantities of a location on which its implied terms depend."""

    residents: Floats | float
    employment: Floats | float
    income: Floats | float
    wage_bill: Floats | float


def sensitivities(
    p: UrbanParameters, city: City | None, home_share: Floats | None
) -> tuple[Local, Local]:
    """The elasticities of the implied origin term, and those of the implied destination term.

    `home_share` is the s of (Land) in a shared floor market, and None in separate ones.
    Without a `city`, spillovers are all a location's own.
    """
    in_home_rent, in_firm_rent = (1.0, 0.0) if home_share is None else (home_share, home_share)
    living = -p.epsilon * (1 - p.goods_share) / (1 + p.housing_supply)
    working = -p.epsilon * (1 - p.labor_share) / (1 + p.housing_supply) / p.labor_share
    own = (1.0, 1.0) if city is None else (city.neighbours.own_share, city.colleagues.own_share)
    own_residents, own_jobs = own
    amenity = p.epsilon * p.amenity_spillover * own_residents
    productivity = p.epsilon * p.agglomeration * own_jobs / p.labor_share
    return (
        Local(amenity, 0.0, living * in_home_rent, living * (1 - in_home_rent)),
        Local(0.0, productivity, working * in_firm_rent, working * (1 - in_firm_rent)),
    )


def own_response(
    p: UrbanParameters, city: City | None = None, home_share: Floats | None = None
) -> OwnResponse:
    """Residents and income move with the origin term; jobs and wages with the destination term."""
    origin, destination = sensitivities(p, city, home_share)
    bill = 1 + 1 / p.epsilon
    return OwnResponse(
        first_to_first=1 - origin.residents - origin.income,
        first_to_second=-origin.employment - origin.wage_bill * bill,
        second_to_first=-destination.residents - destination.income,
        second_to_second=1 - destination.employment - destination.wage_bill * bill,
    )


class UrbanStep:
    """`shocks` have a row for each member of a batch of scenarios."""

    def __init__(self, city: City, shocks: Shocks) -> None:
        self.city = city
        self._shocks = shocks
        self.anticipated = city.parameters

    def myopic(self) -> "UrbanStep":
        """The step that anticipates no positive spillover, and so leaves an unstable point."""
        step, p = copy.copy(self), self.anticipated
        step.anticipated = replace(
            p, agglomeration=min(p.agglomeration, 0), amenity_spillover=min(p.amenity_spillover, 0)
        )
        return step

    def state(self, terms: Terms, members: Codes) -> State:
        access = job_access(self.city, terms.destination)
        workers = worker_access(self.city, terms.origin)
        return conditions(self.city, self._shocks_of(members), terms, access, workers)

    def __call__(self, points: Floats, members: Codes) -> Floats:
        city, shocks = self.city, self._shocks_of(members)
        terms = Terms(*np.hsplit(points, 2))
        access = job_access(city, terms.destination)
        p = city.parameters
        if not (p.is_shared or p.spillovers_travel):
            # Homes do not depend on local jobs, so settle them first, at any access to workers.
            # That costs no product with the flows, and halves the iterations.
            state = conditions(city, shocks, terms, access, workers=city.log_employment)
            terms = Terms(self._improved(terms, state).origin, terms.destination)
        state = conditions(city, shocks, terms, access, worker_access(city, terms.origin))
        return np.hstack(self._improved(terms, state))

    def _shocks_of(self, members: Codes) -> Shocks:
        return Shocks(*(logs[members] for logs in self._shocks))

    def _improved(self, terms: Terms, state: State) -> Terms:
        city = self.city
        home = _gap(state.implied.origin - terms.origin, city.residents, city.has_residents)
        work = _gap(state.implied.destination - terms.destination, city.employment, city.has_jobs)
        at_home, at_work = own_response(self.anticipated, city, state.home_share).steps(
            home.local, work.local
        )
        return Terms(
            np.where(city.has_residents, terms.origin + at_home + home.common, 0),
            np.where(city.has_jobs, terms.destination + at_work + work.common, 0),
        )


def _gap(gaps: Floats, sizes: Floats, present: Mask) -> Gap:
    return split_gap(np.where(present, gaps, 0), sizes * present)
