"""Running some clients' days again: taking them back, putting them in again, and telling what differs."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import msgspec

from monitor.arrays import Ints
from monitor.book import events as kinds
from monitor.book.day import Day
from monitor.book.events import Difference, Event, Outcome
from monitor.book.instructions import Confirm, Override
from monitor.book.money import whole
from monitor.book.precedent import Precedent
from monitor.book.recorder import Recorder
from monitor.book.state.book import Book
from monitor.book.state.past import Changes, take_back, take_back_day, with_ended_rows
from monitor.book.state.table import NEVER
from monitor.book.state.tables import Kind
from monitor.book.valuation import Valuation
from monitor.market.days import date_of

# These are of the moment: on a day long gone, a new one would be no news.
_PASSING = (kinds.MarginWarning, kinds.LiquidationDeferred, kinds.SaleOrdered, kinds.PositionUnvalued)
_NEVER_REPEATED = (kinds.DayClosed, kinds.RatioChanged)
# Any other event stands as it was sent, even if its figures would have been different.
_EXACT = (kinds.Liquidation, kinds.CorporateAction)
_MOST_DIFFERENCES = 250


def go_back(book: Book, clients: Ints, changes: dict[int, Changes]) -> tuple[Book, dict[int, Precedent]]:
    """Some clients before the first of some days, which are given latest first; and what stands of each."""
    part, precedents = (
        with_ended_rows(book, clients, list(changes.values())),
        defaultdict[int, Precedent](Precedent),
    )
    for day, each in changes.items():
        moved = each.movements
        precedents[day].note_close(part, moved)
        take_back(part, moved.take(moved.after_calls))
        precedents[day].note_calls(part, moved, day)
        take_back_day(part, day, moved.take(~moved.after_calls))
    return part.part(part.accounts.open_rows()), precedents


def tell_events(recorder: Recorder, was: list[Event], now: list[Event], tag: str, late: Day) -> None:
    """Withdraw the calls and sales that should not have been made, and give what was missed under new ids.

    On the last day, the word on a late instruction was not missed, and nor was what waited for a decision.
    """
    late_ids = {each.id for each in late.instructions}
    only_decisions = not (late.closes or late.actions or late.securities or any(late.snapshots)) and all(
        isinstance(each, Confirm | Override) for each in late.instructions
    )
    sent, due = ({_key(each): each for each in events} for events in (was, now))
    for key, event in sent.items():
        if key in due:
            continue
        about = {name: getattr(event, name) for name in ("account", "loan", "symbol")}
        if isinstance(event, kinds.MarginCall):
            recorder.add(
                kinds.CallWithdrawn, f"{event.id}\0{tag}", **about, called=event.date, loans=event.loans
            )
        elif isinstance(event, kinds.Liquidation):
            sale = {"sold": event.date, "price": event.price, "shares": event.shares, "result": event.result}
            recorder.add(kinds.LiquidationWithdrawn, f"{event.id}\0{tag}", **about, **sale)
    for key, event in due.items():
        is_stale = isinstance(event, _PASSING) and event.date < recorder.date
        if key in sent or is_stale or isinstance(event, _NEVER_REPEATED):
            continue
        if event.date == recorder.date and (
            only_decisions or getattr(event, "instruction", None) in late_ids
        ):
            fields = msgspec.structs.asdict(event)
            del fields["seq"], fields["id"], fields["date"]
            recorder.add(type(event), f"{event.id}\0{tag}", **fields)
        else:
            recorder.add_missed(event, tag)


def _key(event: Event) -> Any:
    if isinstance(event, _EXACT):
        return msgspec.json.encode(msgspec.structs.replace(event, seq=0))
    # An account's id for these goes by its oldest loan, which a wrong sale may have ended.
    on_account = isinstance(event, kinds.MarginCall | kinds.CallCured | kinds.MarginWarning) and event.loans
    return (event.type, event.date, event.account) if on_account else event.id


def tell_accounts(recorder: Recorder, was: Valuation, now: Valuation, tag: str) -> None:
    """One `account_corrected` for each client whose cash, debt, shares or call is not what it was."""
    before, after, found = _figures(was), _figures(now), defaultdict(list)
    for key in sorted(before.keys() | after.keys()):
        name, what, symbol = key
        if before.get(key) != after.get(key):
            blank = None if what == "called" else 0
            found[name].append(
                Difference(what, before.get(key, blank), after.get(key, blank), symbol or None)
            )
    for name, listed in found.items():
        more = {
            "differences": listed[:_MOST_DIFFERENCES],
            "more_differences": len(listed[_MOST_DIFFERENCES:]),
        }
        recorder.add(kinds.AccountCorrected, f"{name}\0{tag}", account=name, **more)


def _figures(value: Valuation) -> dict[tuple[str, str, str], Any]:
    """By client, what it is, and symbol. What is 0 is left out."""
    book, (accounts, contracts, holdings) = value.book, value.book.tables
    figures: dict[tuple[str, str, str], Any] = defaultdict(int)
    names, is_short = book.clients.of(accounts.client), contracts.kind == Kind.SHORT
    for what, cents in (("cash", value.cash), ("debt", value.sums.owed)):
        for name, each in zip(names, whole(cents).tolist(), strict=True):
            figures[name, what, ""] = round(figures[name, what, ""] + each / 100, 2)
    for what, table in (("shares", holdings), ("shares_owed", contracts.take(is_short))):
        rows = zip(
            book.clients.of(table.client), book.symbols.of(table.symbol), table.shares.tolist(), strict=True
        )
        for name, symbol, shares in rows:
            figures[name, what, symbol] += shares
    for name, day in sorted(zip(names, accounts.called_day.tolist(), strict=True)):
        if day != NEVER:
            figures[name, "called", ""] = str(date_of(day))
    return {key: figure for key, figure in figures.items() if figure}


def outcomes(was: list[Event], now: list[Event], day: int) -> list[Outcome]:
    """For each loan that fares otherwise: how on the corrected day or, if not then, since.

    A wrong close also makes a later `prev_close` look like an action, so those count with that day.
    """
    found = []
    before, after = _by_loan(was), _by_loan(now)
    for loan, account in dict.fromkeys([*before, *after]):
        both = [side.get((loan, account), []) for side in (before, after)]
        that_day = [
            [each for each in side if each[0] == date_of(day) or each[1] == "corporate_action"]
            for side in both
        ]
        old, new = that_day if that_day[0] != that_day[1] else both
        if old != new:
            found.append(Outcome(loan, account, [each[1] for each in old], [each[1] for each in new]))
    return found


def _by_loan(events: Iterable[Event]) -> dict[tuple[str, str], list[tuple[Any, str, float]]]:
    """What happened to each: its date, its type, and the figure that would make it another outcome."""
    found = defaultdict(list)
    named: Sequence[str | None]
    for event in events:
        match event:
            case kinds.MarginCall() | kinds.CallCured():
                named, figure = event.loans or [event.loan], 0.0
            case kinds.LoanMatured() | kinds.LiquidationDeferred():
                named, figure = [event.loan], 0.0
            case kinds.Liquidation():
                named, figure = (
                    [event.loan] if event.loan else [*(event.repaid or ())],
                    event.price * event.shares,
                )
            case kinds.LoanOpened():
                named, figure = [event.loan], event.price * event.shares
            case kinds.CorporateAction():
                named, figure = [event.loan], event.split
            case _:
                continue
        for loan in filter(None, named):
            found[loan, event.account or ""].append((event.date, event.type, figure))
    return found
