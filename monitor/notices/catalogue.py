"""Message catalogues: a folder with one TOML file for each language.

A message is text with `{field}` or `{field:format}` in it, and nothing else is evaluated. Nested tables give
dotted keys. A table of `one` and `other` is one message, whose form is chosen by the field `count`.
"""

import string
import tomllib
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any, Literal, get_args

from monitor.errors import InputError

Language = Literal["en", "zh"]
LANGUAGES: tuple[Language, ...] = get_args(Language)


def money(amount: float) -> str:
    return f"{amount + 0.0:,.2f}"


def price(amount: float) -> str:
    whole, _, decimals = f"{amount:,.6f}".partition(".")
    return f"{whole}.{decimals.rstrip('0'):0<2}"


def percent(ratio: float | None) -> str:
    return "-" if ratio is None else f"{ratio * 100:.2f}".rstrip("0").rstrip(".") + "%"


FORMATS: dict[str, Callable[[Any], str]] = {
    "": str,
    "money": money,
    "price": price,
    "percent": percent,
    "count": "{:,.0f}".format,
    "change": "{:+.1%}".format,
}


class Message:
    """One text, cut into `parts`: some words, then the field that follows them and its format."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.parts: list[tuple[str, str | None, str]] = []
        for words, field, form, conversion in string.Formatter().parse(text):
            if field is not None and (not field.isidentifier() or conversion or form not in FORMATS):
                raise ValueError("braces may hold only the name of a field; write {{ and }} for a brace")
            self.parts.append((words, field, form or ""))
        self.fields = frozenset((field, form) for _, field, form in self.parts if field)

    def fill(self, fields: Mapping[str, Any]) -> str:
        return "".join(
            words + FORMATS[form](fields[field]) if field else words for words, field, form in self.parts
        )


class Catalogue:
    """The messages of one language. Call it with a key and the fields. What comes back is not markup."""

    def __init__(self, table: Mapping[str, Any], source: str) -> None:
        self.messages: dict[str, Message] = {}
        self.singulars: dict[str, Message] = {}
        for key, text, is_singular in _flattened(table, ""):
            try:
                if not isinstance(text, str):
                    raise ValueError("a message must be text in quotes")
                (self.singulars if is_singular else self.messages)[key] = Message(text)
            except ValueError as error:
                raise InputError(f"{source}: {key}: {error}") from None

    def __call__(self, key: str, /, **fields: Any) -> str:
        message = self.singulars.get(key) if fields.get("count") == 1 else None
        return (message or self.messages[key]).fill(fields)

    def __contains__(self, key: str) -> bool:
        return key in self.messages

    def name(self, table: str, name: str) -> str:
        """What `table` calls a name of an open set. One that it does not know stays as it is."""
        return self(key) if (key := f"{table}.{name}") in self else name

    def texts(self) -> dict[str, str]:
        """Every message unfilled, for a page to fill. A singular is under its key and `.one`."""
        singulars = {f"{key}.one": message.text for key, message in self.singulars.items()}
        return {key: message.text for key, message in self.messages.items()} | singulars


def _flattened(table: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any, bool]]:
    for name, value in table.items():
        if not isinstance(value, dict):
            yield prefix + name, value, False
        elif value.keys() == {"one", "other"}:
            yield prefix + name, value["one"], True
            yield prefix + name, value["other"], False
        else:
            yield from _flattened(value, f"{prefix}{name}.")


@cache
def load(folder: Path, language: Language) -> Catalogue:
    """The catalogue `<language>.toml` of a folder in this package."""
    path = folder / f"{language}.toml"
    return Catalogue(tomllib.loads(path.read_text(encoding="utf-8")), str(path))
