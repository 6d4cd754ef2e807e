"""How a reader tells of what it left out, guessed or doubts, where that is no reason to refuse the file.

Inside `gathering()`, what is told is kept for the caller. Outside it, each line is an `InputWarning`.
"""

import warnings
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Literal

Trait = Literal[
    "currency", "exchange", "security id", "spelling", "zeros", "source", "adjustment", "payout", "use"
]
# For each symbol, each scheme and value that the files give it, and where that was first seen.
Seen = dict[str, dict[tuple[str, str], str]]

_NAMED_PER_TOPIC = 10


class InputWarning(UserWarning):
    """A file was read, but something in it was left out, guessed or doubted."""


@dataclass
class Findings:
    """What was told, and the traits of names, which can only be judged once every file is read."""

    told: dict[Hashable, dict[Hashable, tuple[str, int]]] = field(default_factory=dict)
    traits: dict[str, Seen] = field(default_factory=dict)

    def tell(self, text: str, topic: Hashable = None, subject: Hashable = None, times: int = 1) -> None:
        subjects = self.told.setdefault(topic or text, {})
        first, count = subjects.get(subject, (text, 0))
        subjects[subject] = first, count + times

    def seen(self, trait: Trait) -> Seen:
        return self.traits.get(trait, {})

    def add(self, other: "Findings") -> None:
        for topic, subjects in other.told.items():
            for subject, (text, times) in subjects.items():
                self.tell(text, topic, subject, times)
        for trait, seen in other.traits.items():
            mine = self.traits.setdefault(trait, {})
            for name, values in seen.items():
                for value, place in values.items():
                    mine.setdefault(name, {}).setdefault(value, place)

    def lines(self) -> list[str]:
        """A line for each topic and subject. Past the first few subjects of a topic, the rest are listed."""
        lines = []
        for subjects in self.told.values():
            for text, times in list(subjects.values())[:_NAMED_PER_TOPIC]:
                lines.append(f"{text} (and {times - 1:,} more like it)" if times > 1 else text)
            if rest := list(map(str, subjects))[_NAMED_PER_TOPIC:]:
                more = f" and {len(rest) - 50:,} more" if rest[50:] else ""
                lines[-1] += f". The same goes for {', '.join(rest[:50])}{more}"
        return lines


_current: ContextVar[Findings | None] = ContextVar("findings", default=None)


@contextmanager
def gathering() -> Iterator[Findings]:
    """Keep what is found inside. It goes no further unless it is given to `pass_on`."""
    token = _current.set(findings := Findings())
    try:
        yield findings
    finally:
        _current.reset(token)


def gathered() -> Findings | None:
    return _current.get()


def pass_on(findings: Findings) -> None:
    if (outer := gathered()) is not None:
        outer.add(findings)
    else:
        for line in findings.lines():
            warnings.warn(line, InputWarning, stacklevel=2)


def tell(text: str, topic: Hashable = None, subject: Hashable = None, times: int = 1) -> None:
    """`text` names the place, the symbol or column, and the cause.

    Of all that share a `topic` and a `subject`, such as a symbol, the first is shown and the rest counted.
    """
    findings = Findings()
    findings.tell(text, topic, subject, times)
    pass_on(findings)


def note(trait: Trait, symbol: str, value: str, place: str, scheme: str = "") -> None:
    """Only values of one `scheme` can be compared: an ISIN does not contradict a CUSIP."""
    if (findings := gathered()) is not None:
        findings.traits.setdefault(trait, {}).setdefault(symbol, {}).setdefault((scheme, value), place)


def note_each(trait: Trait, values: Iterable[tuple[str, str]], place: str) -> None:
    """`note` for each symbol and its value. In a long table nearly all have been noted before."""
    if (findings := gathered()) is not None:
        seen = findings.traits.setdefault(trait, {})
        for symbol, value in values:
            if ("", value) not in seen.get(symbol, ()):
                note(trait, symbol, value, place)
