"""The tables that are read from the day's events."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, get_args

from msgspec.structs import asdict

from monitor.arrays import Flags
from monitor.book import events as kinds
from monitor.book.events import Event
from monitor.book.money import to_cents
from monitor.desk.report.table import Row, Table, Tables
from monitor.desk.report.telling import OwedNotice, Result
from monitor.notices import wording

_CORRECTIONS = (kinds.CloseCorrected, kinds.CallWithdrawn, kinds.LiquidationWithdrawn, kinds.AccountCorrected)
_MISSED = (kinds.MarginCall, kinds.CallCured, kinds.Liquidation)
_DOUBTS = (kinds.DayHeld, kinds.FeedLate, kinds.PriceAnomaly, kinds.PositionUnvalued)


def total(amounts: Iterable[float]) -> float:
    return sum(map(to_cents, amounts)) / 100


def loss_of(sales: Iterable[kinds.Liquidation]) -> float:
    return total(max(-sale.result, 0) for sale in sales)


class EventTables(Tables):
    def _row(self, event: Event, **more: Any) -> dict[str, Any]:
        status = "withdrawn" if self.record.withdrawals.cover(event) else "missed" if event.missed else None
        return asdict(event) | {
            "name": self.names.get(event.account),
            "event_id": event.id,
            "type": wording.title(event.type, self.language),
            "status": status and self.words(f"status.{status}"),
            **more,
        }

    def _told(self, name: str, events: Sequence[Event]) -> Table:
        """Each in the words of its notice."""
        rows = (self._row(each, what=wording.describe(each, self.language)) for each in events)
        return Table(name, "date what", len(events), rows, "type account name loan symbol seq")

    # Calls

    def calls(self) -> Table:
        calls = sorted(self.record.own(kinds.MarginCall), key=lambda each: -each.top_up)
        level = self.rules.liquidation.restore_ratio or 0
        extended = {
            each.account: self.words("status.extended", due=each.due)
            for each in self.record.own(kinds.InstructionApplied)
            if each.kind == "extend_call"
        }

        def rows() -> Iterator[Row]:
            for call in calls:
                row = self._row(call, cause=self.words(f"cause.call_{call.cause}"))
                row["status"] = row["status"] or extended.get(call.account)
                if call.equity is None:
                    # An event that an earlier release stored does not say.
                    yield row | {"restore_ratio": call.restore_ratio or max(call.required_ratio, level)}
                else:
                    yield row | {"restored_equity": round(call.equity + call.top_up, 2)}

        restores = "restored_equity" if self.by_equity else "restore_ratio"
        columns = f"account name loan symbol {self.standing} top_up {restores} due status"
        fields = {"amount": total(each.top_up for each in self.record.standing(kinds.MarginCall))}
        return Table("calls", columns, len(calls), rows(), "remaining_margin cause seq", fields)

    def cures(self) -> Table:
        cures = self.record.own(kinds.CallCured)
        rows = (self._row(each, cause=self.words(f"cause.cure_{each.cause}")) for each in cures)
        return Table(
            "cures", f"account name loan symbol {self.standing} cause status", len(cures), rows, "seq"
        )

    def warnings(self) -> Table:
        warnings = sorted(self.record.own(kinds.MarginWarning), key=lambda each: each.ratio or 0)
        columns = f"account name loan symbol {self.standing} remaining_margin"
        return Table("warnings", columns, len(warnings), map(self._row, warnings), "top_up seq")

    # Sales

    def sales(self) -> Table:
        sales = sorted(
            self.record.own(kinds.Liquidation),
            key=lambda each: (min(each.result, 0), -each.shares * each.price),
        )
        rows = (
            self._row(
                sale,
                side=self.words("side.cover" if sale.short else "side.sell"),
                amount=total([sale.shares * sale.price]),
                loss=max(-sale.result, 0) or None,
                cause=self.words(f"cause.{'contract_due' if sale.contract_due else sale.reason}"),
            )
            for sale in sales
        )
        standing = self.record.standing(kinds.Liquidation)
        fields = {"amount": total(each.shares * each.price for each in standing), "loss": loss_of(standing)}
        columns = "account name loan symbol side shares price amount loss cause status"
        return Table("sales", columns, len(sales), rows, "seq", fields)

    def deferred(self) -> Table:
        deferred = self.record.own(kinds.LiquidationDeferred)
        still_waiting = self._called(self.index.calls.columns["obstacle"] > 0)

        def rows() -> Iterator[Row]:
            for each in deferred:
                obstacle = "limit_up" if each.short and each.reason == "limit_down" else each.reason
                row = self._row(each, obstacle=self.words.name("obstacle", obstacle))
                # A contract that fell due waits without a call.
                has_lapsed = self.orders_sales and each.account not in still_waiting
                yield row | {"status": self.words("status.lifted")} if has_lapsed else row

        return Table(
            "deferred", "account name loan symbol price due obstacle status", len(deferred), rows(), "seq"
        )

    def _called(self, chosen: Flags | slice) -> set[str]:
        """The clients of some of the calls that are open."""
        return set(self.index.engine.book.clients.of(self.index.calls.columns["account"][chosen]))

    def standing_orders(self) -> list[kinds.SaleOrdered]:
        """An action or a correction later in the evening may have ended the need for one."""
        still_due = self._called(self.index.calls.columns["sale_ordered"])
        return [each for each in self.record.own(kinds.SaleOrdered) if each.account in still_due]

    def orders(self) -> Table:
        orders = sorted(self.record.own(kinds.SaleOrdered), key=lambda each: -each.amount)
        standing = {each.seq: each.amount for each in self.standing_orders()}

        def rows() -> Iterator[Row]:
            for order in orders:
                row = self._row(
                    order, lots=wording.Phrases(order, self.language).order(order, len(order.lots))
                )
                row["from_cash"] = order.repay_from_cash
                yield row if order.seq in standing else row | {"status": self.words("status.lapsed")}

        columns = f"account name loan {self.standing} due amount lots status"
        fields = {"amount": total(standing.values()), "aim": self.aim}
        return Table("orders", columns, len(orders), rows(), "from_cash seq", fields)

    def fills(self) -> Table:
        """The orders of the day before, by client, the least filled first."""
        ordered, filled = Counter[str | None](), Counter[str | None]()
        for order in self.record.earlier_orders:
            ordered[order.account] += to_cents(order.amount)
        for fill in self.record.own(kinds.TradeBooked):
            if fill.account in ordered and fill.side in ("sell", "cover"):
                filled[fill.account] += to_cents(fill.shares * fill.price)
        called = self._called(slice(None))
        rows = (
            {"account": name, "name": self.names.get(name), "amount": ordered[name] / 100}
            | {"filled": filled[name] / 100}
            | {"status": self.words("status.still_called" if name in called else "status.call_ended")}
            for name in sorted(ordered, key=lambda name: filled[name] - ordered[name])
        )
        fields = {"amount": ordered.total() / 100, "filled": filled.total() / 100}
        return Table("fills", "account name amount filled status", len(ordered), rows, fields=fields)

    def contracts_due(self) -> Table:
        due = sorted(self.record.own(kinds.ContractDue), key=lambda each: -each.debt)
        rows = (self._row(each, side=self.words.name("side", each.side)) for each in due)
        return Table("contracts_due", "account name loan symbol side debt due", len(due), rows, "shares seq")

    # Notices

    def notice_totals(self) -> Table:
        counts: dict[str, Counter[str]] = {}
        for notice in self.report.notices:
            counts.setdefault(notice.event.type, Counter()).update(["owed", notice.result])
        rows = [
            {"type": wording.title(kind, self.language)}
            | {name: each[name] for name in ("owed", *get_args(Result))}
            for kind, each in counts.items()
        ]
        return Table("notice_totals", "type owed delivered retrying failed unrecorded", len(rows), rows)

    def untold(self) -> Table:
        """Failures first."""
        notices = [each for each in self.report.notices if each.result != "delivered"]
        notices.sort(key=lambda each: each.result == "unrecorded")
        return self._notices("untold", notices)

    def told(self) -> Table:
        notices = [each for each in self.report.notices if each.result == "delivered"]
        return self._notices("told", notices)

    def _notices(self, name: str, notices: list[OwedNotice]) -> Table:
        """A row for each address."""

        def rows() -> Iterator[Row]:
            for event, tries in notices:
                if not tries:
                    yield self._row(event, result=self.words("result.unrecorded"), reason=None)
                for each in tries:
                    result = self.words(f"result.{OwedNotice(event, [each]).result}")
                    row = self._row(event, result=result, reason=None, time=self.local(each.time))
                    row |= {name: getattr(each, name) for name in ("address", "attempt", "text_hash")}
                    if isinstance(each, kinds.NoticeFailed):
                        row["reason"] = wording.failure(each.reason, self.language)
                    yield row

        columns, proof = "account name type result time address attempt reason", "seq event_id text_hash"
        count = sum(len(each.tries) or 1 for each in notices)
        return Table(name, columns, count, rows(), f"loan symbol date {proof}")

    # Overrides and corrections

    def overrides(self) -> Table:
        def rows() -> Iterator[Row]:
            for event, time in self.record.overrides:
                row = self._row(event, what=self._override(event), time=time and self.local(time))
                yield row | {"by": row["by"] or self.words("status.unsigned")}

        count = len(self.record.overrides)
        return Table(
            "overrides", "account name symbol what by note time", count, rows(), "date instruction seq"
        )

    def _override(self, event: Event) -> str:
        if isinstance(event, kinds.DayClosed):
            return self.words("override.close_day")
        if isinstance(event, kinds.InstructionApplied):
            kind = "unset_ratio" if event.kind == "set_ratio" and event.ratio is None else event.kind
            if (key := f"override.{kind}") in self.words:
                return self.words(key, due=event.due, ratio=event.ratio)
        return wording.Phrases(event, self.language).text()

    def settings(self) -> Table:
        return self._told("settings", self.record.of(kinds.SettingsChanged))

    def corrections(self) -> Table:
        missed = [each for each in self.record.among(*_MISSED) if each.missed]
        return self._told(
            "corrections", sorted([*self.record.among(*_CORRECTIONS), *missed], key=lambda each: each.seq)
        )

    def differences(self) -> Table:
        return self._told("differences", self.record.of(kinds.BookDifference))

    # What was doubted, held or rejected

    def doubts(self) -> Table:
        """Whole days first, then prices that are held."""
        closed = [each for each in self.record.of(kinds.DayClosed) if each.missing]
        days, others = self.record.among(*_DOUBTS[:2]), self.record.among(*_DOUBTS[2:])
        others.sort(key=lambda each: not getattr(each, "held", False))
        return self._told("doubts", [*days, *closed, *others])

    def inadequate(self) -> Table:
        among = self.record.among(kinds.LoanOpened, kinds.InstructionApplied, kinds.TradeBooked)
        return self._told("inadequate", [each for each in among if not getattr(each, "adequate", True)])

    def rejected(self) -> Table:
        return self._told("rejected", self.record.of(kinds.InstructionRejected))

    def refused(self) -> Table:
        rows = (
            {
                "time": self.local(each["time"]),
                "topic": self.words.name("topic", each["kind"]),
                "message": each["id"],
                "reason": wording.reason(each["reason"], self.language),
            }
            for each in self.record.rejections
        )
        return Table("refused", "time topic message reason", len(self.record.rejections), rows)
