"""One day's closes, and which of them are trades."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import compress, repeat
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from monitor.arrays import Flags, Floats, Ints, Smalls

# Some feeds write a suspension as a denormal such as 5.9e-39.
LEAST_PRICE = 1e-8

LIMIT_PRICES = ("down_limit", "up_limit")
FIGURES = ("close", "prev_close", "volume", *LIMIT_PRICES)


def is_trade(close: Floats, volume: Floats, *earlier_prices: Floats) -> Flags:
    """False for a suspension: no close, a close of 0, or an earlier price repeated with no volume."""
    quiet, repeated = volume < LEAST_PRICE, np.zeros(len(close), bool)
    for earlier in earlier_prices if quiet.any() else ():
        repeated |= np.abs(close - earlier) <= 1e-6 * close
    return np.logical_and(close >= LEAST_PRICE, ~(repeated & quiet))


class Listing(NamedTuple):
    """A day's symbols as `places` among `names`. Many days share the names, so each is looked up once."""

    names: NDArray[np.object_]
    places: Ints


@dataclass(frozen=True)
class Closes:
    """Rows as the feed gave them, one a symbol, in order of symbol. NaN is a value not given."""

    symbols: Sequence[str]
    close: Floats
    prev_close: Floats
    volume: Floats
    down_limit: Floats
    up_limit: Floats
    listing: Listing | None = field(default=None, kw_only=True, compare=False, repr=False)

    @classmethod
    def listed(cls, names: NDArray[np.object_], places: Ints | Smalls, *figures: Floats) -> Self:
        """`names` and `places` are both in order."""
        listing = Listing(names, places.astype(np.int64))
        return cls(names.take(listing.places).tolist(), *figures, listing=listing)

    @classmethod
    def of(
        cls,
        symbols: Sequence[str],
        close: ArrayLike,
        prev_close: ArrayLike = np.nan,
        volume: ArrayLike = np.nan,
        down_limit: ArrayLike = np.nan,
        up_limit: ArrayLike = np.nan,
    ) -> Self:
        """Put rows in order. Of two rows for one symbol, the later stands."""
        last_row = {symbol: row for row, symbol in enumerate(symbols)}
        names = sorted(last_row)
        rows = np.array([last_row[name] for name in names], np.int64)
        columns = (np.asarray(each, np.float64) for each in (close, prev_close, volume, down_limit, up_limit))
        return cls(names, *(np.broadcast_to(column, len(symbols))[rows] for column in columns))

    @classmethod
    def joined(cls, parts: Sequence["Closes"]) -> Self:
        return cls.of(
            [symbol for part in parts for symbol in part.symbols],
            *(np.concatenate([[], *(getattr(part, name) for part in parts)]) for name in FIGURES),
        )

    @classmethod
    def from_bytes(cls, symbols: Sequence[str], figures: bytes) -> Self:
        given = np.frombuffer(figures, "<f8").reshape(-1 if symbols else 3, len(symbols))
        if len(given) == len(FIGURES):
            return cls(symbols, *given)
        close, prev_close, volume = given
        return cls(symbols, close, prev_close, volume, *np.full((2, len(symbols)), np.nan))

    def as_bytes(self) -> bytes:
        """The figures, column after column. The limit prices are left off if none was given."""
        figures = np.stack(self.figures()).astype("<f8")
        return (figures[:3] if np.isnan(figures[3:]).all() else figures).tobytes()

    def figures(self) -> list[Floats]:
        return [getattr(self, name) for name in FIGURES]

    def __len__(self) -> int:
        return len(self.symbols)

    def take(self, keep: Flags) -> "Closes":
        if keep.all():
            return self
        figures = (column[keep] for column in self.figures())
        if self.listing:
            return Closes.listed(self.listing.names, self.listing.places[keep], *figures)
        return Closes(list(compress(self.symbols, keep.tolist())), *figures)

    def rows_in(self, other: "Closes") -> Ints:
        """For each symbol, its row in the other closes, or -1."""
        if self.listing and other.listing and self.listing.names is other.listing.names:
            rows = np.full(len(self.listing.names), -1)
            rows[other.listing.places] = np.arange(len(other))
            return rows[self.listing.places]
        row_of = dict(zip(other.symbols, range(len(other)), strict=True))
        return np.fromiter(map(row_of.get, self.symbols, repeat(-1)), np.int64, len(self))
