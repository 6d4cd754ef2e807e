"""The routes that read the book."""

from functools import partial
from typing import Annotated, Any

from fastapi import APIRouter, Path, Query, Request
from fastapi.responses import StreamingResponse
from starlette.convertors import PathConvertor, register_url_convertor

from monitor import limits
from monitor.desk import parameters, responses
from monitor.desk.http import download
from monitor.desk.http.routes import CSV_FILE, Routes
from monitor.desk.http.workers import Pause
from monitor.desk.queries.details import account_detail, loan_detail
from monitor.desk.queries.events import list_events
from monitor.desk.queries.figures import accounts_named, next_day
from monitor.desk.queries.notices import add_notices
from monitor.desk.queries.orders import add_orders
from monitor.desk.queries.timeline import timeline
from monitor.desk.words import reason
from monitor.market.days import date_of

# The chart of an account with more open loans than this is heavy work.
MOST_LOANS_IN_A_QUICK_CHART = 50

Id = Annotated[
    str,
    Path(
        min_length=1, max_length=limits.ID_LENGTH, pattern=parameters.NO_NUL, description="Percent-encoded."
    ),
]
AnyLoan = responses.LoanDetail | responses.EndedLoanDetail


class _AnyText(PathConvertor):
    # The stock one stops at a line break, and would take "a\n" for "a".
    regex = r"[\s\S]+"


register_url_convertor("any_text", _AnyText())


class BookRoutes(Routes):
    def add_to(self, router: APIRouter) -> None:
        router.get("/status")(self.status)
        router.get("/summary")(self.summary)
        router.get("/accounts", response_model=responses.Page[responses.Account])(self.accounts)
        router.get("/accounts/{id:any_text}")(self.account)
        router.get("/account")(self.account_by_query)
        router.get("/loans/{id:any_text}")(self.loan)
        router.get("/loan")(self.loan_by_query)
        router.get("/history")(self.history)
        router.get("/calls", response_model=responses.Page[responses.Call])(self.calls)
        router.get("/calls.csv", responses=CSV_FILE)(self.calls_csv)
        router.get("/symbols", response_model=responses.Page[responses.Exposure])(self.symbols)
        router.get("/events")(self.events)

    async def status(
        self, request: Request, asked: Annotated[parameters.Worded, Query()]
    ) -> responses.Status:
        """The daemon and its feed. Cheap enough to poll: the book has changed when `seq` or `date` has."""
        view, engine = self._view, self._view.engine
        priced = engine if engine and engine.market.days else None
        return responses.Status(
            state=view.state,
            problem=view.problem,
            connected=view.connected,
            date=date_of(priced.market.days[-1]) if priced else None,
            next_date=date_of(next_day(priced)) if priced else None,
            seq=engine.last_seq if engine else None,
            last_seq=view.last_seq,
            unpublished=max(view.last_seq - view.published_seq, 0),
            closing=not view.idle.is_set(),
            waiting=view.waiting and reason(view.waiting, asked.language),
            held_days=[each.date for each in view.held_days],
            feed_lag_seconds=view.feed_lag_seconds,
            scheduled=view.settings.schedule.enabled,
            warnings=[reason(each, asked.language) for each in view.warnings],
            writable=bool(view.settings.http.operators),
            operator=request.state.operator,
        )

    async def summary(self) -> responses.Summary:
        """The book's totals, and the spread of its ratios."""
        return await self._workers.quick(lambda: self._index().summary)

    async def accounts(self, asked: Annotated[parameters.AccountsParameters, Query()]) -> Any:
        """Open accounts, those nearest a call first. `q` also looks in names, contracts and symbols."""
        return await self._workers.quick(lambda: self._index().list_accounts(asked))

    async def account(
        self, id: Id, paging: Annotated[parameters.WordedPaging, Query()]
    ) -> responses.AccountDetail:
        """An account with its calls, its holdings and a page of its contracts."""
        return await self._workers.quick(lambda: account_detail(self._index(), self._view.store, id, paging))

    async def account_by_query(
        self, asked: Annotated[parameters.PagedById, Query()]
    ) -> responses.AccountDetail:
        """The same, for an id such as `..` that a client or proxy would take out of a path."""
        return await self.account(asked.id, asked)

    async def loan(self, id: Id, asked: Annotated[parameters.Worded, Query()]) -> AnyLoan:
        """An open contract and why it has its ratio, or an ended one and how it ended."""
        return await self._workers.quick(
            lambda: loan_detail(self._index(), self._view.store, id, asked.language)
        )

    async def loan_by_query(self, asked: Annotated[parameters.ById, Query()]) -> AnyLoan:
        """The same, with the id in the query."""
        return await self.loan(asked.id, asked)

    async def history(
        self, request: Request, asked: Annotated[parameters.TimelineParameters, Query()]
    ) -> responses.Timeline:
        """The ratio of an account or of one of its loans, against the required ratio, day by day."""

        def chart(pause: Pause) -> responses.Timeline:
            return timeline(self._engine(), self._view.store, asked, pause)

        def chart_if_small() -> responses.Timeline | None:
            book = self._engine().book
            rows = book.contracts_of(accounts_named(book, asked.account))
            return chart(lambda: None) if len(rows) <= MOST_LOANS_IN_A_QUICK_CHART else None

        return await self._workers.quick(chart_if_small) or await self._workers.heavy(
            chart, request.is_disconnected
        )

    async def calls(self, asked: Annotated[parameters.CallsParameters, Query()]) -> Any:
        """Open calls, deferred sales included."""

        def page() -> Any:
            index = self._index()
            found = index.page(index.calls, index.select_calls(asked), asked)
            add_orders(index.engine, self._view.store, found["items"])
            add_notices(self._view.store, found["items"])
            return found

        return await self._workers.quick(page)

    async def calls_csv(self, asked: Annotated[parameters.CallsFilter, Query()]) -> StreamingResponse:
        """Every matching call, as CSV for Excel."""

        def start() -> StreamingResponse:
            index = self._index()
            orders = partial(add_orders, index.engine, self._view.store)
            return self._download(
                f"calls-{index.date}", download.calls_csv(index, index.select_calls(asked), orders)
            )

        return await self._workers.quick(start)

    async def symbols(self, asked: Annotated[parameters.SymbolsParameters, Query()]) -> Any:
        """Exposure by symbol."""
        return await self._workers.quick(lambda: self._index().list_symbols(asked))

    async def events(self, asked: Annotated[parameters.EventsParameters, Query()]) -> responses.Events:
        """Recorded events with `after` < `seq` < `before`."""
        self._engine()
        return await self._workers.quick(lambda: list_events(self._view.store, asked))
