"""A day's snapshots: which of them stand, when they apply, and what is told of them."""

import datetime as dt
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import chain, compress

import msgspec
import numpy as np
from msgspec import UNSET

from monitor import limits
from monitor.book.closing import Closing
from monitor.book.day import Day, HasHeadings, Heading
from monitor.book.events import BookDifference, Difference
from monitor.book.instructions import Snapshot, SnapshotComplete, StatedContract
from monitor.book.state.movements import Cause
from monitor.book.state.tables import NOT_SET
from monitor.book.steps.snapshots.restating import restate
from monitor.book.steps.snapshots.statements import Statements, contracts_in
from monitor.market.days import date_of, day_of

POSITIONS_AT_A_TIME = 150_000
_MOST_DIFFERENCES = limits.LIST_BYTES // (8 * limits.ID_LENGTH)


class Snapshots:
    """Their headings are read to see which stand. Then they are read whole, and applied in batches."""

    def __init__(self, closing: Closing, day: Day) -> None:
        self._closing, self._book, self._day = closing, closing.book, day
        self._listed = [each for each in day.instructions if type(each) is Snapshot]
        days = closing.market.days
        self._last_close = days[-2] if len(days) > 1 else None
        self._refused: list[tuple[str, str, str]] = []
        self._found: list[tuple[str, str, list[Difference]]] = []
        # By date and then by account, the place in order of arrival of the one that stands.
        self._standing: dict[int, dict[str, int]] = defaultdict(dict)
        # For the place of a part that made its snapshot whole, the places of all the parts, by number.
        self._part_places: dict[int, list[int]] = {}
        if closing.rules.shard.count > 1:
            self._note_foreign_ids()
        self._choose()
        closing.stated_today = self._standing[self._book.day].keys()

    def apply_earlier(self) -> None:
        """Those that came after their day had closed state the book as today found it."""
        self._apply([day for day in sorted(self._standing) if day < self._book.day])

    def apply_todays(self, complete: list[SnapshotComplete]) -> None:
        self._apply([self._book.day])
        closing = self._closing
        for each in complete[-1:]:
            self._find_unstated(each)
        for account, name, reason in sorted(self._refused):
            closing.reject_id(name, "snapshot", reason, account=account)
        for account, name, listed in sorted(self._found, key=lambda each: each[:2]):
            more = {
                "differences": listed[:_MOST_DIFFERENCES],
                "more_differences": len(listed[_MOST_DIFFERENCES:]),
            }
            closing.events.add(
                BookDifference, f"{account}\0{name}", account=account, instruction=name, **more
            )
        closing.differences = len(self._found)

    def _arrivals(self) -> Iterator[Snapshot]:
        return chain(self._listed, self._day.snapshots)

    def _headings(self) -> Iterator[Heading | Snapshot]:
        others = self._day.snapshots
        return chain(self._listed, others.headings() if isinstance(others, HasHeadings) else others)

    def _note_foreign_ids(self) -> None:
        for snapshot in self._arrivals():
            if not self._closing.is_mine(snapshot.account):
                self._book.foreign_ids.update(each.contract for each in snapshot.contracts or ())

    def _choose(self) -> None:
        parts = defaultdict[tuple[str, str, dt.date], dict[int, int]](dict)
        for place, heading in enumerate(self._headings()):
            account, name, day = heading.account, heading.id, day_of(heading.date)
            if not self._closing.is_mine(account):
                continue
            if (part := heading.part) is not UNSET:
                name = part.of
                (found := parts[account, name, heading.date])[part.number] = place
                if sorted(found) != list(range(1, part.count + 1)):
                    continue
                self._part_places[place] = [each for _, each in sorted(found.items())]
                del parts[account, name, heading.date]
            if self._last_close is not None and day < self._last_close:
                reason = (
                    f"date: the book has closed {date_of(self._last_close)}; state it as of then or later"
                )
                self._refused.append((account, name, reason))
            else:
                self._standing[day][account] = place
        for (account, name, _), found in parts.items():
            self._refused.append(
                (account, name, f"part: only {len(found)} of its parts came before the day closed")
            )

    def _apply(self, days: list[int]) -> None:
        for day in days:
            if not (standing := self._standing[day]):
                continue
            batch, size = [], 0
            for snapshot in self._whole(standing):
                batch.append(snapshot)
                size += 1 + len(snapshot.holdings) + len(snapshot.contracts or ())
                if size >= POSITIONS_AT_A_TIME:
                    self._apply_some(batch)
                    batch, size = [], 0
            self._apply_some(batch)

    def _whole(self, standing: dict[str, int]) -> Iterator[Snapshot]:
        """Those that stand, in order of arrival, with any parts joined."""
        parts: dict[int, Snapshot] = {}
        for place, snapshot in enumerate(self._arrivals()):
            stands = standing.get(snapshot.account) == place
            if snapshot.part is not UNSET:
                parts[place] = snapshot
                if stands:
                    yield _joined(snapshot.part.of, [parts.pop(each) for each in self._part_places[place]])
            elif stands:
                yield snapshot

    def _apply_some(self, batch: list[Snapshot]) -> None:
        closing, book = self._closing, self._book
        accepted, contracts = [], []
        outstanding = list(map(contracts_in, batch))
        owners = self._owners([each.contract for stated in outstanding for each in stated])
        for snapshot, stated in zip(batch, outstanding, strict=True):
            if reason := self._objection(snapshot, stated, owners):
                self._refused.append((snapshot.account, snapshot.id, reason))
                continue
            closing.snapshots += 1
            is_empty = not (
                stated or snapshot.cash or snapshot.interest or any(each.shares for each in snapshot.holdings)
            )
            if not is_empty or closing.accounts_named(snapshot.account):
                for each in stated:
                    owners[each.contract] = snapshot.account
                accepted.append(snapshot)
                contracts.append(stated)
        if not accepted:
            return
        statements = Statements(closing, accepted, contracts)
        differences = statements.differences()
        book.log.because(Cause.SNAPSHOT)
        rows = restate(statements)
        closing.emptied_account_rows.append(rows)
        for place, listed in differences.items():
            snapshot = statements.snapshots[place]
            self._found.append((snapshot.account, snapshot.id, listed))
            closing.paid_account_rows.add(int(rows[place]))

    def _owners(self, ids: list[str]) -> dict[str, str]:
        """The clients of those of these contracts that are open."""
        book = self._book
        rows = book.contract_rows(ids)
        is_open = rows != NOT_SET
        clients = book.clients.of(book.contracts.client[rows[is_open]])
        return dict(zip(compress(ids, is_open.tolist()), clients, strict=True))

    def _objection(self, snapshot: Snapshot, stated: list[StatedContract], owners: dict[str, str]) -> str:
        if self._closing.rules.margin.formula != "equity":
            if snapshot.contracts is UNSET:
                return "contracts: missing; send an empty list if nothing is owed"
            if shorts := [each.symbol for each in snapshot.holdings if each.shares < 0]:
                return f"holdings: {shorts[0]} is below 0; under the ratio formula a short is a contract"
        for field, names in (
            ("holdings", [each.symbol for each in snapshot.holdings]),
            ("contracts", [each.contract for each in snapshot.contracts or ()]),
        ):
            if len(set(names)) < len(names):
                return f"{field}: {Counter(names).most_common(1)[0][0]} is given twice"
        for each in stated:
            owner = owners.get(each.contract, snapshot.account)
            if owner != snapshot.account or each.contract in self._book.foreign_ids:
                return f"contracts: {each.contract} is that of another account"
        return ""

    def _find_unstated(self, complete: SnapshotComplete) -> None:
        """Accounts that have come since its date were not the back office's to list."""
        accounts, day = self._book.accounts, day_of(complete.date)
        rows = np.flatnonzero(accounts.is_open() & (accounts.stated_day < day) & (accounts.booked_day <= day))
        refused = {account for account, _, _ in self._refused}
        for name in set(self._book.clients.of(accounts.client[rows])) - refused:
            self._found.append((name, complete.id, [Difference("account", "open", None)]))


def _joined(name: str, parts: list[Snapshot]) -> Snapshot:
    contracts = [each for part in parts for each in part.contracts or ()]
    return msgspec.structs.replace(
        parts[0],
        id=name,
        holdings=[each for part in parts for each in part.holdings],
        contracts=UNSET if all(part.contracts is UNSET for part in parts) else contracts,
        part=UNSET,
    )
