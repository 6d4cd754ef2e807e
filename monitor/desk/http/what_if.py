"""The routes that try things on a copy of the book."""

from typing import Annotated

from fastapi import APIRouter, Query, Request
from fastapi.responses import StreamingResponse

from monitor.desk import parameters, responses
from monitor.desk.http import download
from monitor.desk.http.routes import CSV_FILE, Routes
from monitor.desk.http.workers import Pause
from monitor.desk.queries.index import Index
from monitor.desk.queries.quote import quote
from monitor.desk.queries.stress import StressOutcome, run_stress
from monitor.desk.queries.stress_page import stress_page


class WhatIfRoutes(Routes):
    def add_to(self, router: APIRouter) -> None:
        router.get("/quote")(self.quote)
        router.post("/stress")(self.stress)
        router.post("/stress.csv", responses=CSV_FILE)(self.stress_csv)

    async def quote(
        self, request: Request, asked: Annotated[parameters.QuoteParameters, Query()]
    ) -> responses.Quote:
        """A new loan as the book would open it at the last close."""
        return await self._workers.heavy(lambda _: quote(self._engine(), asked), request.is_disconnected)

    async def stress(
        self, request: Request, shock: parameters.Shock, paging: Annotated[parameters.StressPaging, Query()]
    ) -> responses.Stress:
        """The calls, top-ups and losses that follow if the next closes are shocked."""

        def page(pause: Pause) -> responses.Stress:
            index, outcome = self._outcome(shock, pause)
            return stress_page(index, outcome, paging)

        return await self._workers.heavy(page, request.is_disconnected)

    async def stress_csv(self, request: Request, shock: parameters.Shock) -> StreamingResponse:
        """The new calls of a shock, as CSV for Excel."""

        def start(pause: Pause) -> StreamingResponse:
            index, outcome = self._outcome(shock, pause)
            return self._download(f"stress-{index.date}", download.stress_csv(index, outcome.calls))

        return await self._workers.heavy(start, request.is_disconnected)

    def _outcome(self, shock: parameters.Shock, pause: Pause) -> tuple[Index, StressOutcome]:
        """The last outcome is kept, so that paging through it does not run it again."""
        index = self._index()
        if index.last_stress is None or index.last_stress.shock != shock:
            index.last_stress = None
            index.last_stress = run_stress(index, shock, lambda *_: pause())
        return index, index.last_stress
