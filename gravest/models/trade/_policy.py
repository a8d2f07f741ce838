"""The tariffs that maximise a country's real income, and the Nash tariffs of several.

Each tariff x = log(1 + rate) meets the condition that its own country's welfare is flat in it.
The slopes are central differences of equilibria, which are solved as one batch. A tariff moves
welfare by about (rate − best rate) × the change in the imports that it taxes, so the same batch
gives the second derivatives near the solution, and the steps are Newton's with those.
"""

import copy
from collections.abc import Hashable, Iterable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from gravest._base._errors import ConvergenceError, DataError, OptionError, listing, warn
from gravest.data.parse._ids import find_positions
from gravest.equilibrium._shocks import Shock
from gravest.numerics._anderson import History
from gravest.numerics._fixed_point import solve_fixed_points
from gravest.numerics._types import Codes, Floats, Mask

from ._calibration import Economy, World
from ._equations import welfare
from ._solver import TradeStep, count_unknowns
from ._sums import PairSums, PairValues

Players: TypeAlias = (
    Hashable | Iterable[Hashable] | Mapping[Hashable, Hashable | Iterable[Hashable]]
)

_HIGHEST_RATE = 10.0
_DIFFERENCE = 5e-4
# A slope below this is the equilibria's own error over the difference.
_FLAT = 2e-10
_TOLERANCE = 1e-7
_LONGEST_STEP = 0.25
_MAX_ROUNDS = 100
_UNKNOWNS_IN_A_BATCH = 200_000


def _read_targets(players: Players, economy: Economy) -> Mask:
    """Which exporters (rows) each importer sets its tariffs on."""
    ids, name = economy.markets.ids, "optimal_tariffs"
    targets = np.zeros((len(ids), len(ids)), dtype=bool)
    if isinstance(players, Mapping):
        for player, partners in players.items():
            targets[find_positions(partners, ids, name), find_positions(player, ids, name)[0]] = (
                True
            )
    else:
        targets[:, find_positions(players, ids, name)] = True
    if not targets.any():
        raise OptionError(f"{name} names no country.")
    choosing = targets.any(axis=0)
    np.fill_diagonal(targets, False)
    markets = economy.markets
    taxed = targets[markets.origins, markets.destinations] & (economy.baseline.flow > 0)
    if (idle := choosing & (np.bincount(markets.destinations, taxed, len(ids)) == 0)).any():
        raise DataError(f"{listing(ids[idle])} imports nothing that it could set a tariff on.")
    return targets


class _Levied(NamedTuple):
    """Values by pair, of which the `targeted` are raised by each member's `logs` for the buyer."""

    others: PairSums
    targeted: PairSums
    logs: Floats

    def by_buyer(self, of_sellers: Floats) -> Floats:
        taxed = self.targeted.by_buyer(of_sellers) + self.logs
        return np.logaddexp(self.others.by_buyer(of_sellers), taxed)

    def by_seller(self, of_buyers: Floats) -> Floats:
        taxed = self.targeted.by_seller(of_buyers + self.logs)
        return np.logaddexp(self.others.by_seller(of_buyers), taxed)


class _Outcomes(NamedTuple):
    """For each member and tariff: its country's log welfare, and taxed imports over its income."""

    welfare: Floats
    imports: Floats
    points: Floats


class _Game:
    """`world` has no tariff yet on the `targets`, and there is one for each importer or market."""

    def __init__(self, world: World, productivity: Floats, targets: Mask, by_sector: bool) -> None:
        markets, trading = world.economy.markets, world.economy.trading
        self._step = TradeStep(world, productivity)
        self._world = world
        targeted = targets[markets.origins, markets.destinations][trading.rows]

        def values(rows: Mask, logs: Floats) -> PairValues:
            return PairValues(trading, np.where(rows, logs, -np.inf))

        self._targeted = values(targeted, world.logs)
        self._net = values(trading.abroad & ~targeted, world.logs)
        self._gross = values(~targeted, world.logs + world.tariff_logs)
        taxed = self._targeted.buys
        if not taxed.any():
            raise DataError("The shock leaves no imports to set a tariff on.")
        keys = np.arange(markets.size).reshape(markets.shape)
        keys = keys if by_sector else keys // markets.shape[1]
        chosen = np.unique(keys[taxed])
        # Which markets each tariff applies in.
        self.reach = (keys.ravel() == chosen[:, None]).astype(np.float64)
        self.index = (markets.index if by_sector else markets.ids)[chosen]
        self._owners = chosen // markets.shape[1] if by_sector else chosen
        self._sigma = self.reach @ np.tile(world.sigma, markets.shape[0]) / self.reach.sum(axis=1)

    def solve(self, cause: str) -> Floats:
        """The rates, each between zero and the highest."""
        highest = np.log1p(_HIGHEST_RATE)
        # A small country's best rate in one sector is near 1 / (sigma − 1).
        tariffs = np.minimum(np.log1p(1 / (self._sigma - 1)), 0.2)
        point = np.zeros(count_unknowns(self._world.economy))
        history = History(1, len(tariffs))
        for _ in range(_MAX_ROUNDS):
            point = self._outcomes(tariffs[None], point, cause).points[0]
            step, is_peak = self._newton_step(tariffs, point, highest, cause)
            image = np.clip(tariffs + step, 0, highest)
            if (size := np.abs(image - tariffs).max()) < _TOLERANCE:
                break
            if size > _LONGEST_STEP / 10:
                history.forget(np.array([True]))
            blend = history.extrapolate((image - tariffs)[None], image[None])[0]
            is_free = (image > 0) & (image < highest) & (step != 0)
            reach = np.clip(blend - image, -3 * size, 3 * size)
            tariffs = np.clip(image + is_free * reach, 0, highest)
        else:
            raise ConvergenceError(
                f"The tariffs still move by {size:.1e} after {_MAX_ROUNDS} rounds, most that of "
                f"{self.index[np.abs(image - tariffs).argmax()]}. Deficits can make welfare rise "
                "without a peak: remove them first, with counterfactual(deficits=0).model."
            )
        if not is_peak.all():
            raise ConvergenceError(
                f"The tariff found for {listing(self.index[~is_peak])} is a trough of its welfare, "
                "not a peak. Compare scenarios with tariff_rate instead."
            )
        if (image >= highest).any():
            warn(
                f"The best tariff of {listing(self.index[image >= highest])} is at the limit of "
                f"{_HIGHEST_RATE:.0%}: welfare still rises there."
            )
        return np.expm1(image)

    def _newton_step(
        self, tariffs: Floats, point: Floats, highest: float, cause: str
    ) -> tuple[Floats, Mask]:
        """The step, and whether each tariff that is free to move is at no trough."""
        count = len(tariffs)
        moves = _DIFFERENCE * np.vstack([np.eye(count), -np.eye(count), np.zeros(count)])
        found = self._outcomes(tariffs + moves, point, cause)
        above, below = np.diag(found.welfare[:count]), np.diag(found.welfare[count:-1])
        slope = (above - below) / (2 * _DIFFERENCE)
        response = (found.imports[:count] - found.imports[count:-1]).T / (2 * _DIFFERENCE)
        is_own = self._owners[:, None] == self._owners
        curvature = np.exp(tariffs) * response.T * is_own
        blocked = ((tariffs <= 0) & (slope < 0)) | ((tariffs >= highest) & (slope > 0))
        free = ~blocked & (np.diag(curvature) < -_FLAT)
        step = np.zeros(count)
        step[free] = np.linalg.solve(curvature[np.ix_(free, free)], -slope[free])
        step[np.abs(step * np.diag(curvature)) < _FLAT] = 0
        is_peak = ~free | (above + below - 2 * found.welfare[-1] < 1e-11)
        return np.clip(step, -_LONGEST_STEP, _LONGEST_STEP), is_peak

    def _outcomes(self, tariffs: Floats, start: Floats, cause: str) -> _Outcomes:
        size = max(1, _UNKNOWNS_IN_A_BATCH // max(len(start), self.reach.shape[1]))
        batches = [
            self._batch(tariffs[k : k + size], start, cause) for k in range(0, len(tariffs), size)
        ]
        return _Outcomes(*map(np.concatenate, zip(*batches, strict=True)))

    def _batch(self, tariffs: Floats, start: Floats, cause: str) -> _Outcomes:
        step, economy = self._step, self._world.economy
        logs = (tariffs @ self.reach).reshape(len(tariffs), *economy.markets.shape)

        def improve(points: Floats, members: Codes) -> Floats:
            return step.improve(self._world_at(logs[members]), points, step.productivity)

        starts = np.tile(start, (len(tariffs), 1))
        points = solve_fixed_points(lambda _: improve, starts, cause).points
        with np.errstate(all="ignore"):
            changes = step.changes(self._world_at(logs), points, step.productivity)
            taxed = self._targeted.by_buyer(changes.supply) - economy.sigma * logs + changes.demand
            imports = np.exp(taxed).reshape(len(tariffs), -1) @ self.reach.T
            gains = welfare(self._world, changes)[:, self._owners]
        return _Outcomes(gains, imports / changes.income[:, self._owners], points)

    def _world_at(self, logs: Floats) -> World:
        world = copy.copy(self._world)
        world.abroad = _Levied(self._net, self._targeted, -world.sigma * logs)
        world.with_tariffs = _Levied(self._gross, self._targeted, (1 - world.sigma) * logs)
        return world


class Chosen(NamedTuple):
    """All `rates` by row, and the `table` of those that were chosen."""

    rates: Floats
    table: pd.DataFrame


def optimal_rates(
    economy: Economy,
    players: Players,
    by_sector: bool,
    others: Shock,
    rates: Floats | None,
    cause: str,
) -> Chosen:
    """Under the `others` of a scenario's shocks. Pairs that nobody targets keep their `rates`."""
    markets, targets = economy.markets, _read_targets(players, economy)
    rates = economy.rates if rates is None else rates
    targeted = targets[markets.origins, markets.destinations]
    untaxed = np.log((1 + np.where(targeted, 0, rates)) / (1 + economy.rates))
    world = World(economy, 0.0 if others.ease is None else others.ease, untaxed, **others.shared)
    game = _Game(world, others.by_location["productivity"], targets, by_sector)
    best = game.solve(cause)
    targeted &= game.reach.any(axis=0)[markets.buyers]
    by_row = np.where(targeted, (best @ game.reach)[markets.buyers], rates)
    return Chosen(by_row, pd.DataFrame({"rate": best}, game.index))
