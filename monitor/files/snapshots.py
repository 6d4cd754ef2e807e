"""A back office's accounts, holdings and contracts, joined into a snapshot of each account."""

import datetime as dt
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any, Self, TypeVar

import msgspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from monitor.arrays import Flags, Ints
from monitor.book.instructions import Snapshot, SnapshotComplete, StatedContract, StatedHolding
from monitor.errors import InputError
from monitor.files.clashes import reading
from monitor.files.formats.frames import frame_table
from monitor.files.formats.sources import Progress, read_tables
from monitor.files.formats.text import shown
from monitor.files.layout import DEFAULT_LAYOUT, Layout
from monitor.files.records import UNNAMED, named_by_content
from monitor.files.tables.back_office import ACCOUNTS, CONTRACTS, HOLDINGS, TABLE_NAMES
from monitor.files.tables.columns import key_of, meaning_of, words_of
from monitor.files.tables.fields import listed
from monitor.files.tables.repeats import tell_of_repeats
from monitor.files.tables.statements import Stated, read_stated
from monitor.files.tables.structs import made_by_column
from monitor.files.tables.table import Column, Table
from monitor.files.tables.vocabulary import CLOSES, Kind
from monitor.files.telling import tell

T = TypeVar("T", bound=msgspec.Struct)

CHUNK_BYTES = 4 << 20
_ACCOUNTS_AT_A_TIME = 2_000
_KINDS = (ACCOUNTS, HOLDINGS, CONTRACTS)


@dataclass(frozen=True)
class _Positions:
    """The account at place n has the rows `order[starts[n]:starts[n + 1]]`."""

    rows: pa.Table
    order: Ints
    starts: Ints

    def of(self, first: int, stop: int, kind: type[T]) -> list[list[T]]:
        rows = self.rows.take(self.order[self.starts[first] : self.starts[stop]])
        records = iter(made_by_column(kind, _lists(rows)))
        return [list(islice(records, count)) for count in np.diff(self.starts[first : stop + 1]).tolist()]


@dataclass(frozen=True, repr=False, eq=False)
class Snapshots:
    """Yields a `snapshot` instruction for each account and date, oldest first, as often as it is asked.

    It holds columns, and builds the instructions a few at a time.
    """

    _accounts: pa.Table
    _holdings: _Positions
    _contracts: _Positions | None
    _spans: dict[dt.date, range]

    @property
    def dates(self) -> list[dt.date]:
        return list(self._spans)

    def accounts(self) -> list[str]:
        return list(pc.unique(self._accounts["account"]).to_pylist())

    def symbols(self) -> list[str]:
        tables = [each.rows for each in (self._holdings, self._contracts) if each]
        columns = (rows["symbol"].drop_null() for rows in tables if "symbol" in rows.column_names)
        return list(dict.fromkeys(symbol for column in columns for symbol in pc.unique(column).to_pylist()))

    def on(self, dates: Iterable[dt.date]) -> Self:
        return replace(self, _spans={date: self._spans[date] for date in dates})

    def completions(self) -> list[SnapshotComplete]:
        """The instructions that say that each date's accounts are the whole book."""
        return [named_by_content(SnapshotComplete(id=UNNAMED, date=date)) for date in self._spans]

    def __len__(self) -> int:
        return sum(map(len, self._spans.values()))

    def __iter__(self) -> Iterator[Snapshot]:
        for span in self._spans.values():
            for first in span[::_ACCOUNTS_AT_A_TIME]:
                yield from self._built(first, min(first + _ACCOUNTS_AT_A_TIME, span.stop))

    def _built(self, first: int, stop: int) -> Iterator[Snapshot]:
        fields = _lists(self._accounts[first:stop])
        fields["id"] = [UNNAMED] * (stop - first)
        fields["holdings"] = self._holdings.of(first, stop, StatedHolding)
        if self._contracts:
            fields["contracts"] = self._contracts.of(first, stop, StatedContract)
        return map(named_by_content, made_by_column(Snapshot, fields))


@reading()
def read_snapshots(
    path: Path,
    layout: Layout = DEFAULT_LAYOUT,
    formula: str = "ratio",
    progress: Progress | None = None,
    chunk_bytes: int = CHUNK_BYTES,
) -> Snapshots:
    """From a folder of three tables, or a workbook of three sheets. `formula` is `margin.formula`."""
    layout, others = replace(layout, kinds=_KINDS), dict[str, bool]()

    headers: set[str] = set()

    def interpret(table: Table) -> Stated | None:
        headers.update(map(key_of, table.header))
        if kind := _kind_named(table.sheet) or _kind_named(table.label):
            return read_stated(table, kind, layout)
        if "figures" not in (table.sheet, table.label):
            meanings = {meaning.name for header in table.header if (meaning := meaning_of(header, CONTRACTS))}
            others[table.where] = bool(meanings & {"principal", "original_principal"})
        return None

    parts = list(filter(None, read_tables(path, layout, interpret, progress, chunk_bytes)))
    for where, has_debts in others.items():
        if has_debts:
            raise InputError(f"{where}: this looks like a table of contracts; name it contracts, or move it")
    if Path(path).is_dir() and not any(part.kind is CONTRACTS for part in parts):
        for file in Path(path).glob("[!.~]*"):
            if _kind_named(file.stem) is CONTRACTS:
                raise InputError(
                    f"{file}: no table of contracts in it; one with nothing to list needs its header"
                )
    snapshots = _joined(parts, str(path), formula)
    pa.default_memory_pool().release_unused()
    for name, header in layout.columns.items():
        is_ours = name not in CLOSES.names and any(name in kind.names for kind in _KINDS)
        if is_ours and header and key_of(header) not in headers and not header.isdigit():
            tell(f"--column {name}: no table of the snapshot has a column headed {shown(header)}")
    for where in sorted(others):
        tell(f"not named as accounts, holdings or contracts, and so left out: {where}", "other tables")
    return snapshots


@reading()
def snapshots_from_frames(
    frames: Mapping[str, pd.DataFrame], layout: Layout = DEFAULT_LAYOUT, formula: str = "ratio"
) -> Snapshots:
    """`frames` has the keys `accounts`, `holdings` and `contracts`."""
    kinds = {kind.name: kind for kind in _KINDS}
    if not isinstance(frames, Mapping) or frames.keys() - kinds.keys():
        raise InputError(
            "snapshot: give a dict of DataFrames, with the keys accounts, holdings and contracts"
        )
    parts = [read_stated(frame_table(frame, name), kinds[name], layout) for name, frame in frames.items()]
    return _joined(parts, "snapshot", formula)


def _kind_named(name: str | None) -> Kind | None:
    words = re.sub(r"\d+", " ", words_of(name or ""))
    return next((kind for kind, pattern in TABLE_NAMES.items() if re.search(pattern, words)), None)


def _lists(rows: pa.Table) -> dict[str, Sequence[object]]:
    return listed(dict(zip(rows.column_names, rows.columns, strict=True)))


class _Rows:
    """Every table of one kind, end to end. It takes them out of `parts`, so that their memory can go."""

    def __init__(self, kind: Kind, parts: list[Stated]) -> None:
        mine = [part for part in parts if part.kind is kind]
        parts[:] = [part for part in parts if part.kind is not kind]
        self.kind, self.tables = kind, len({part.where for part in mine})
        self.undated = next((part.where for part in mine if not part.dated), None)
        self._places = [f"{part.where}, {part.line_word}" for part in mine]
        self._ends = np.cumsum([len(part.rows) for part in mine])
        self.rows = pa.concat_tables([part.rows for part in mine], promote_options="default")
        self.days = self.rows["date"].cast(pa.int32()).to_numpy()

    def place(self, row: int) -> str:
        return f"{self._places[self._ends.searchsorted(row, 'right')]} {self.cell(row, 'line')}"

    def cell(self, row: int, name: str) -> Any:
        return self.rows[name][int(row)].as_py()

    def refuse(self, wrong: Flags, cause: Callable[[int], str]) -> None:
        if wrong.any():
            row = int(wrong.argmax())
            raise InputError(f"{self.place(row)}: {cause(row)}")

    def fields(self, *left_out: str) -> pa.Table:
        return self.rows.select([name for name in self.rows.column_names if name not in ("line", *left_out)])

    def once_each(self, keys: Ints, name: str) -> Flags:
        """The first row with each key. A later one may fill its blanks, and must not contradict it."""
        first = _firsts(keys)
        again = np.flatnonzero(first != np.arange(len(keys)))
        for field in self.fields().column_names if len(again) else ():
            self._merge(field, first, name)
        if len(again):
            tell_of_repeats(self.place(again[0]), len(again))
        kept: Flags = first == np.arange(len(keys))
        return kept

    def _merge(self, field: str, first: Ints, name: str) -> None:
        column = self.rows[field]
        given = np.flatnonzero(column.is_valid().to_numpy())
        source = np.arange(len(first))
        source[first[given[::-1]]] = given[::-1]
        source = source[first]
        merged = column.take(source)
        self.refuse(
            pc.not_equal(column, merged).fill_null(False).to_numpy(),
            lambda row: (
                f"{name}: {shown(self.cell(row, name))} is already at {self.place(source[row])} "
                f"with other figures: {field}"
            ),
        )
        self.rows = self.rows.set_column(self.rows.column_names.index(field), field, merged)


class _Listed:
    """The accounts of each date, in order of date and then of first mention."""

    def __init__(self, accounts: _Rows) -> None:
        self._names = pc.unique(accounts.rows["account"])
        keys = self._keys_of(accounts)
        kept = np.flatnonzero(accounts.once_each(keys, "account"))
        order = kept[np.argsort(keys[kept])]
        self._keys, self.rows = keys[order], accounts.fields("indebted").take(order)
        self._accounts, self._order = accounts, order
        days, counts = np.unique(accounts.days[order], return_counts=True)
        self.spans = {
            date: range(end - count, end)
            for date, count, end in zip(
                days.astype("datetime64[D]").tolist(), counts, counts.cumsum(), strict=True
            )
        }

    def owners(self, positions: _Rows) -> Ints:
        """The place of each row's account."""
        keys = self._keys_of(positions)
        places: Ints = self._keys.searchsorted(keys).clip(max=len(self._keys) - 1)
        positions.refuse(
            self._keys[places] != keys,
            lambda row: (
                f"account: {shown(positions.cell(row, 'account'))} is not among the accounts "
                f"of {positions.cell(row, 'date')}"
            ),
        )
        return places

    def positions(self, rows: _Rows, owners: Ints, kept: Flags) -> _Positions:
        order = np.flatnonzero(kept)[np.argsort(owners[kept], kind="stable")]
        starts = owners[order].searchsorted(np.arange(len(self._keys) + 1))
        return _Positions(rows.fields("date", "account", "lot").combine_chunks(), order, starts)

    def tell_of_lost_debts(self, owing: Ints) -> None:
        """`owing` is the places of the accounts that have a contract or a short."""
        accounts = self._accounts
        if "indebted" not in accounts.rows.column_names:
            return
        indebted = accounts.rows["indebted"].fill_null(False).to_numpy()[self._order]
        indebted &= self.rows["cash"].to_numpy() >= 0
        indebted[owing] = False
        for row in self._order[indebted].tolist():
            account = accounts.cell(row, "account")
            tell(
                f"{accounts.place(row)}: the account {shown(account)} has a total debt but no contract, so "
                "it is taken to owe nothing. List what it owes in the table of contracts",
                "lost debts",
                account,
            )

    def _keys_of(self, rows: _Rows) -> Ints:
        codes = pc.index_in(rows.rows["account"], self._names).fill_null(len(self._names)).to_numpy()
        keys: Ints = (rows.days.astype(np.int64) << 32) + codes
        return keys


def _joined(parts: list[Stated], where: str, formula: str) -> Snapshots:
    present = [kind for kind in _KINDS if any(part.kind is kind for part in parts)]
    for kind in _KINDS:
        if kind not in present and (kind is not CONTRACTS or formula != "equity"):
            raise InputError(
                f"{where}: no table of {kind.name}. A snapshot is a folder or a workbook with tables named "
                "accounts, holdings and contracts; one with nothing to list still needs its header"
            )
    accounts = _Rows(ACCOUNTS, parts)
    if not len(accounts.rows):
        raise InputError(f"{where}: the table of accounts has no rows")
    known, joined, owing = _Listed(accounts), {}, []
    for kind in present[1:]:
        rows = _Rows(kind, parts)
        owners = known.owners(rows)
        _check_every_date(rows, accounts, where)
        kept = _holdings_kept(rows, owners, formula) if kind is HOLDINGS else _contracts_kept(rows)
        joined[kind] = known.positions(rows, owners, kept)
        owing.append(owners[rows.rows["shares"].to_numpy() < 0] if kind is HOLDINGS else owners)
    known.tell_of_lost_debts(np.concatenate(owing))
    return Snapshots(known.rows, joined[HOLDINGS], joined.get(CONTRACTS), known.spans)


def _check_every_date(rows: _Rows, accounts: _Rows, where: str) -> None:
    """Where each date has tables of its own, a lost one must not pass for a date with nothing to list."""
    lacking = np.setdiff1d(pd.unique(accounts.days), pd.unique(rows.days))
    several = accounts.days.min() < accounts.days.max()
    if len(lacking) and several and (rows.undated or rows.tables < accounts.tables):
        raise InputError(f"{where}: no table of {rows.kind.name} for {lacking.astype('datetime64[D]')[0]}")


def _holdings_kept(holdings: _Rows, owners: Ints, formula: str) -> Flags:
    keys, kept = (owners << 32) + _codes(holdings.rows["symbol"]), np.ones(len(owners), bool)
    if "lot" in holdings.rows.column_names:
        kept = _sum_lots(holdings, keys)
        keys = np.where(kept, keys, -1 - np.arange(len(keys)))
    if formula != "equity":
        holdings.refuse(
            kept & (holdings.rows["shares"].to_numpy() < 0),
            lambda row: (
                f"shares: {holdings.cell(row, 'shares'):.15g} is below 0; "
                "under the ratio formula a short is a row of contracts"
            ),
        )
    return kept & holdings.once_each(keys, "symbol")


def _sum_lots(holdings: _Rows, keys: Ints) -> Flags:
    """Lots repeat their summary. Where there is none, the first lot stands for them all."""
    lot, shares = holdings.rows["lot"].fill_null(False).to_numpy(), holdings.rows["shares"].to_numpy()
    first = _firsts(keys)
    stands = lot & ~np.isin(keys, keys[~lot]) & (first == np.arange(len(keys)))
    summed = np.where(stands, np.bincount(first, shares, len(keys)).round(9), shares)
    holdings.rows = holdings.rows.drop_columns("shares").append_column("shares", pa.array(summed))
    kept: Flags = stands | ~lot
    return kept


def _contracts_kept(contracts: _Rows) -> Flags:
    keys = (contracts.days.astype(np.int64) << 32) + _codes(contracts.rows["contract"])
    return contracts.once_each(keys, "contract")


def _codes(column: Column) -> Ints:
    codes: Ints = pc.index_in(column, pc.unique(column)).to_numpy()
    return codes


def _firsts(keys: Ints) -> Ints:
    """For each row, the first that has its key."""
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    return first[group]
