"""What every group of routes works with."""

from collections.abc import AsyncIterator, Iterator
from typing import Any

from fastapi import HTTPException
from fastapi.responses import StreamingResponse

from monitor.book.engine import Engine
from monitor.desk.http.workers import Workers
from monitor.desk.queries.index import Index, Indexes
from monitor.desk.view import View

CSV_FILE: dict[int | str, dict[str, Any]] = {200: {"content": {"text/csv": {"schema": {"type": "string"}}}}}


class Routes:
    """Each public method of a subclass is a route, and its docstring is in the OpenAPI document."""

    def __init__(self, view: View, indexes: Indexes, workers: Workers) -> None:
        self._view, self._indexes, self._workers = view, indexes, workers

    def _engine(self) -> Engine:
        if (engine := self._view.engine) is None:
            raise HTTPException(503, f"the book is not loaded: {self._view.state}", {"Retry-After": "2"})
        return engine

    def _index(self) -> Index:
        return self._indexes.of(self._engine())

    def _download(self, name: str, chunks: Iterator[bytes]) -> StreamingResponse:
        async def paced() -> AsyncIterator[bytes]:
            while chunk := await self._workers.quick(lambda: next(chunks, b"")):
                yield chunk

        disposition = {"Content-Disposition": f'attachment; filename="{name}.csv"'}
        return StreamingResponse(paced(), media_type="text/csv", headers=disposition)
