"""A stress's outcome as the API, the command and the day's report give it."""

from collections import Counter

import numpy as np

from monitor.desk import responses
from monitor.desk.parameters import StressPaging
from monitor.desk.queries import figures
from monitor.desk.queries.index import Index
from monitor.desk.queries.stress import StressOutcome
from monitor.market.days import date_of


def _count_without_limit(index: Index) -> int:
    board = index.engine.market.board[index.symbols.columns["symbol"]]
    return int(np.count_nonzero((board["limit"] == 0) & (board["price"] > 0)))


def stress_page(index: Index, outcome: StressOutcome, paging: StressPaging) -> responses.Stress:
    calls, last, after = outcome.calls, outcome.days[-1], outcome.later
    shocked = sum(outcome.days, Counter[str]())
    at_close, later = (
        responses.Sales(
            sales=totals["sales"],
            **{name: totals[name] / 100 for name in ("proceeds", "bought_back", "loss")},
        )
        for totals in (shocked, after)
    )
    market = index.engine.market
    days = [
        responses.StressDay(
            date=date_of(market.calendar.session_after(market.days[-1], ahead)),
            ratio=figures.ratio_of(totals["collateral"], totals["debt"]),
            **{name: totals[name] for name in ("new_calls", "sales", "deferred")},
            **{name: totals[name] / 100 for name in ("top_up", "loss", "uncovered")},
        )
        for ahead, totals in enumerate(outcome.days, 1)
    ]
    date, first = days[0].date, outcome.closes[0]
    places = calls.select(paging.sort, paging.order, index.matching(calls, paging.q))
    return responses.Stress(
        date=date,
        mode=index.engine.rules.liquidation.mode,
        new_calls=len(calls),
        top_up=shocked["top_up"] / 100,
        restore_ratio=index.summary.restore_ratio,
        warnings=shocked["warnings"],
        cured=shocked["cured"],
        deferred=last["deferred"],
        held_loans=last["held"],
        ratio_before=index.summary.ratio,
        ratio_after=days[-1].ratio,
        at_close=at_close,
        later=later,
        unsold=after["unsold"],
        unsold_uncovered=after["uncovered"] / 100,
        loss=(shocked["loss"] + after["loss"]) / 100,
        losses=[responses.Loss(account=account, loss=-cents / 100) for cents, account in outcome.losses],
        calls=responses.Page[responses.StressedCall](**index.page(calls, places, paging) | {"date": date}),
        closes=dict(zip(first.symbols, first.close.tolist(), strict=True)),
        days=days,
        without_limit=_count_without_limit(index) if outcome.shock.limit_down else 0,
    )
