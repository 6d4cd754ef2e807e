"""`/healthz`, `/readyz` and `/metrics`."""

import contextlib
from collections.abc import Iterator
from typing import SupportsFloat

import numpy as np
from fastapi import APIRouter, Response
from fastapi.responses import JSONResponse
from prometheus_client import (
    CONTENT_TYPE_LATEST,
    CollectorRegistry,
    Counter,
    Histogram,
    ProcessCollector,
    generate_latest,
)
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from monitor.book.engine import Engine
from monitor.book.standing import awaits_fill
from monitor.book.state.tables import Kind
from monitor.desk.queries.evening import Evenings
from monitor.desk.view import View
from monitor.store.database import StoreError

_SECONDS_A_DAY = 86_400


class Metrics(Collector):
    def __init__(self, view: View) -> None:
        self._view = view
        self._evenings, self._untold = Evenings(view.store), 0
        self.registry = CollectorRegistry()
        self.registry.register(self)
        ProcessCollector(registry=self.registry)
        self.inputs = Counter("margin_inputs", "Inputs by receipt.", ["status"], registry=self.registry)
        self.published = Counter("margin_events_published", "Events sent.", ["type"], registry=self.registry)
        self.refused = Counter(
            "margin_messages_refused", "Messages that the broker would not take.", registry=self.registry
        )
        self.abridged = Counter(
            "margin_events_abridged", "Events sent with their lists cut to fit.", registry=self.registry
        )
        self.closing = Histogram(
            "margin_day_close_seconds",
            "The time to close a day and commit it.",
            buckets=(0.01, 0.1, 0.5, 1, 2, 5, 10, 20, 60),
            registry=self.registry,
        )
        for status in ("stored", "duplicate", "rejected"):
            self.inputs.labels(status)
        for kind in (
            "margin_call",
            "liquidation",
            "price_anomaly",
            "close_corrected",
            "instruction_rejected",
            "sale_ordered",
            "book_difference",
            "position_unvalued",
            "contract_due",
            "day_held",
            "settings_changed",
            "notice_delivered",
            "notice_failed",
            "input_set_aside",
        ):
            self.published.labels(kind)

    def collect(self) -> Iterator[GaugeMetricFamily]:
        for name, text, value in self._gauges():
            yield GaugeMetricFamily(f"margin_{name}", text, float(value))

    def _gauges(self) -> Iterator[tuple[str, str, SupportsFloat]]:
        view = self._view
        yield "healthy", "0 while the store cannot be used.", view.state != "store_failed"
        yield "standby", "1 while another daemon holds the book.", view.state == "standby"
        yield "broker_connected", "1 while connected to the broker.", view.connected
        if (engine := view.engine) is None:
            return
        book, market = engine.book, engine.market
        contracts, is_open = book.contracts, book.contracts.is_open()
        if market.days:
            yield (
                "last_closed_day_seconds",
                "The last closed day, as Unix time.",
                market.days[-1] * _SECONDS_A_DAY,
            )
        yield "feed_lag_seconds", "How long the next day is past its cut-off.", view.feed_lag_seconds
        yield "held_days", "Days whose closes look wrong, and wait for a person.", len(view.held_days)
        yield "untold_accounts", "Accounts with a notice that reached nobody.", self._count_untold(engine)
        yield "open_loans", "Loans that have not ended.", is_open.sum()
        yield "open_calls", "Calls that are neither cured nor sold.", book.accounts.is_called().sum()
        yield "deferred_sales", "Loans whose sale is overdue.", np.count_nonzero(contracts.deferred)
        called = engine.value(np.flatnonzero(book.accounts.is_called()))
        yield (
            "ordered_sales",
            "Accounts whose call has run out, and that wait for a fill.",
            awaits_fill(called).sum(),
        )
        owed = contracts.symbol[(contracts.kind == Kind.SHORT) & (contracts.shares > 0)]
        yield "unpriced_shorts", "Shorts whose debt is a guess.", np.isnan(market.board["price"][owed]).sum()
        yield (
            "held_loans",
            "Loans that wait for a price's confirmation.",
            book.count_loans_in_doubt(),
        )
        yield (
            "stale_symbols",
            "Symbols with loans that did not trade.",
            len(engine.stale_symbols()),
        )
        yield (
            "unpublished_events",
            "Events recorded but not yet sent.",
            max(view.last_seq - view.published_seq, 0),
        )
        yield (
            "calendar_ending",
            "1 when the calendar's known holidays are about to run out.",
            bool(view.warnings),
        )

    def _count_untold(self, engine: Engine) -> int:
        """As on Today. While a day closes or the store is lost, the last count stands."""
        if self._view.idle.is_set() and self._view.state == "running":
            with contextlib.suppress(StoreError):
                failed = self._evenings.of(engine).failed
                self._untold = len({each.tried.account for each in failed if not each.is_settled})
        return self._untold


def health_routes(view: View, metrics: Metrics) -> APIRouter:
    router = APIRouter(include_in_schema=False)

    def answer(good: bool) -> Response:
        return JSONResponse({"state": view.state, "connected": view.connected}, 200 if good else 503)

    @router.get("/healthz")
    async def healthy() -> Response:
        return answer(view.state != "store_failed")

    @router.get("/readyz")
    async def ready() -> Response:
        return answer(view.state == "running" and view.connected)

    @router.get("/metrics")
    def read_metrics() -> Response:
        return Response(generate_latest(metrics.registry), media_type=CONTENT_TYPE_LATEST)

    return router
