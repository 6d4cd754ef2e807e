"""Making very many records or events."""

from collections.abc import Callable
from functools import cache
from typing import Any

from msgspec import Struct


@cache
def by_position(kind: type[Struct], *names: str) -> Callable[..., Any]:
    """A constructor that takes these fields in order, in a third of the time that `kind(**fields)` takes."""
    assert set(names) <= set(kind.__struct_fields__)
    source = f"lambda {', '.join(names)}: _kind({', '.join(f'{name}={name}' for name in names)})"
    make: Callable[..., Any] = eval(source, {"_kind": kind})
    return make
