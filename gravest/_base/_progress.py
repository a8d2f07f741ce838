"""Long work shows a bar on a terminal or in a notebook, and says anywhere how long it will take."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from time import monotonic
from typing import TypeVar

Item = TypeVar("Item")

_LONG_SECONDS = 60
# A first unit that is quicker than this may be mostly imports and compiled code being loaded.
_WARM_UP_SECONDS = 3
_SAMPLE_SECONDS = 0.5
# When each kind of work that recurs within a job was last found to be long.
_last_long: dict[str, float] = {}


def announce(work: str, seconds: float) -> bool:
    """If `work` is expected to take over a minute, say so on stderr. Tells whether it did."""
    if is_long := seconds > _LONG_SECONDS:
        _say(f"{work} will take about {_duration(seconds)}.")
    return is_long


class Pace:
    """Announces a loop once its first units show it to be long. `at_once` run side by side."""

    def __init__(self, work: str, units: int, at_once: int = 1) -> None:
        self._work = work
        self._units = units
        self._at_once = at_once
        self._start = monotonic()
        self._done = self._untimed = 0
        self._said = False

    def step(self) -> None:
        self._done += 1
        elapsed = monotonic() - self._start
        if self._done <= self._at_once and elapsed < _WARM_UP_SECONDS:
            if self._done == self._at_once:
                self._start += elapsed
                self._untimed = 1
        elif elapsed >= _SAMPLE_SECONDS:
            rounds, finished = (-(-n // self._at_once) for n in (self._units, self._done))
            self._expect(elapsed * rounds / (finished - self._untimed))

    def _expect(self, seconds: float) -> None:
        if not self._said and self._done < self._units:
            self._said = announce(self._work, seconds)


class PassPace(Pace):
    """A solver makes many passes over the pairs, so one of a second already means a long job."""

    def _expect(self, seconds: float) -> None:
        if 100 * seconds <= _LONG_SECONDS:
            return
        now, before = monotonic(), _last_long.get(self._work)
        _last_long[self._work] = now
        if before is None or now - before > _LONG_SECONDS + seconds:
            _say(
                f"{self._work} takes about {_duration(seconds)}. An estimate or a counterfactual "
                f"makes 30 to 250: {_duration(30 * seconds)} to {_duration(250 * seconds)}."
            )


def with_progress(items: Sequence[Item], description: str) -> Iterator[Item]:
    pace = Pace(f"{description}: this", len(items))
    for item in with_bar(items, description):
        yield item
        pace.step()


def with_bar(items: Sequence[Item], description: str) -> Iterable[Item]:
    from rich.console import Console
    from rich.progress import track

    console = Console(stderr=True)
    if not (console.is_terminal or console.is_jupyter):
        return items
    return track(items, description, console=console, transient=True)


def _say(message: str) -> None:
    if sys.stderr is not None:
        print(f"gravest: {message}", file=sys.stderr, flush=True)


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("hours", 3_600), ("minutes", 60)):
        if seconds >= 1.5 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.2g} s"
