"""What a run is asked to do, and what it found."""

import itertools
import shlex
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import median
from typing import Any

from monitor.errors import MonitorError

BROKERS = ("embedded", "mosquitto")
STORES = ("sqlite", "postgresql")
COMMITS = ("one", "two")
# A longer round would only have a longer history to learn again after each kill.
MOST_FAULTS_A_ROUND = 50
FEWEST_FAULTS_A_ROUND = 5


class Broken(MonitorError):
    """The daemon did not keep its promise."""


@dataclass(frozen=True)
class Round:
    """One book, from empty to checked. With `commits` "two", each day commits its calls first.

    `only` narrows the kinds of fault. `hasty` makes the daemon acknowledge before it commits. `brisk`
    shortens its timeouts, so that the times measured are no longer the product's.
    """

    seed: int
    faults: int
    broker: str = "embedded"
    store: str = "sqlite"
    commits: str = "one"
    only: tuple[str, ...] = ()
    hasty: bool = False
    config: str | None = None
    brisk: bool = False

    @property
    def name(self) -> str:
        return f"{self.seed}-{self.broker}-{self.store}-{self.commits}"

    @property
    def command(self) -> str:
        return (
            f"margin-monitor faults --seed {self.seed} --faults {self.faults} --broker {self.broker} "
            f"--store {self.store} --commits {self.commits}"
            + "".join(f" --only {kind}" for kind in self.only)
            + (" --acknowledge-early" if self.hasty else "")
            + (" --brisk" if self.brisk else "")
            + (f" --config {shlex.quote(self.config)}" if self.config else "")
        )


def share_out(faults: int, setups: Sequence[tuple[str, str, str]]) -> list[tuple[int, tuple[str, str, str]]]:
    """How many faults each round gets, and its broker, store and commits."""
    passes = -(-faults // (MOST_FAULTS_A_ROUND * len(setups)))
    rounds = min(passes * len(setups), max(faults // FEWEST_FAULTS_A_ROUND, 1))
    counts = (faults // rounds + (index < faults % rounds) for index in range(rounds))
    return list(zip(counts, itertools.cycle(setups)))


@dataclass
class Figures:
    """`landings` counts kills of the daemon by what the store and the bus showed straight afterwards."""

    rounds: list[str] = field(default_factory=list)
    totals: Counter[str] = field(default_factory=Counter)
    landings: Counter[str] = field(default_factory=Counter)
    recovery_seconds: dict[str, list[float]] = field(default_factory=lambda: defaultdict(list))
    takeover_seconds: list[float] = field(default_factory=list)
    failure: str | None = None
    repeat: str | None = None
    folder: str | None = None

    def add(self, other: "Figures") -> None:
        self.rounds += other.rounds
        self.totals.update(other.totals)
        self.landings.update(other.landings)
        self.takeover_seconds += other.takeover_seconds
        for kind, seconds in other.recovery_seconds.items():
            self.recovery_seconds[kind] += seconds
        if self.failure is None:
            self.failure, self.repeat, self.folder = other.failure, other.repeat, other.folder
        elif other.failure is not None:
            self.failure += f"\n(`{other.repeat}` failed too, in {other.folder}: {other.failure})"

    def summary(self) -> dict[str, Any]:
        return {
            "passed": self.failure is None,
            "faults": sum(map(len, self.recovery_seconds.values())),
            "rounds": self.rounds,
            **self.totals,
            "kinds": {kind: _spread(times) for kind, times in sorted(self.recovery_seconds.items())},
            "landings": dict(self.landings.most_common()),
            "takeovers": _spread(self.takeover_seconds) if self.takeover_seconds else None,
            "failure": self.failure,
            "repeat": self.repeat,
            "folder": self.folder,
        }


def _spread(seconds: list[float]) -> dict[str, float]:
    return {
        "count": len(seconds),
        "median_seconds": round(median(seconds), 2),
        "longest_seconds": round(max(seconds), 2),
    }
