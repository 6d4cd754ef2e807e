"""The HTTP application: the page, the API and the health routes, behind one guard."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from fastapi import APIRouter, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException

from monitor.desk.http.advice import AdviceRoutes
from monitor.desk.http.book import BookRoutes
from monitor.desk.http.evening import EveningRoutes
from monitor.desk.http.guard import Guard
from monitor.desk.http.what_if import WhatIfRoutes
from monitor.desk.http.workers import Workers
from monitor.desk.parameters import BadField
from monitor.desk.queries.index import Indexes
from monitor.desk.responses import Fault, Problem
from monitor.desk.view import View
from monitor.desk.words import page_words, reason
from monitor.notices.catalogue import Language
from monitor.printable import printable
from monitor.settings import secret
from monitor.store.database import StoreError

STATIC = Path(__file__).parents[1] / "static"
# Not left to the machine's own table, which on Windows can call a module plain text.
_MEDIA = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_MOST_FAULTS = 20
_PROBLEMS: dict[int | str, dict[str, Any]] = {
    "4XX": {"model": Problem, "description": "The request is at fault; `faults` names the fields."},
    503: {"model": Problem, "description": "Starting, on standby, or without its store."},
}


class _Application(FastAPI):
    def openapi(self) -> dict[str, Any]:
        document = super().openapi()
        document["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        document["security"] = [{}, {"token": []}]
        return document


def create_app(view: View, health: APIRouter) -> FastAPI:
    app = _Application(
        title="margin-monitor",
        version="1",
        description="The book as of its last close. Money is in currency units, and a ratio of 1.3 is 130%.",
        openapi_url="/api/v1/openapi.json",
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
    )
    app.include_router(health)
    router = APIRouter(
        prefix="/api/v1", responses=_PROBLEMS, generate_unique_id_function=lambda route: route.name
    )
    indexes, workers = Indexes(), Workers(view)
    for routes in (BookRoutes, WhatIfRoutes, EveningRoutes, AdviceRoutes):
        routes(view, indexes, workers).add_to(router)
    app.include_router(router)
    # Read now, so that a missing token file stops the daemon's start and not the server's thread.
    http = view.settings.http
    token = secret(http.token, http.token_file)
    app.add_middleware(Guard, listen=http.listen, token=token, operators=http.operators)
    for kind in (HTTPException, RequestValidationError, BadField, StoreError):
        app.add_exception_handler(kind, _answer_error)
    files = {path.name: path for path in STATIC.iterdir() if path.suffix in _MEDIA}

    @app.get("/static/words/{language}.json", include_in_schema=False)
    async def words(language: Language) -> dict[str, str]:
        return page_words(language)

    @app.get("/static/{name}", include_in_schema=False)
    async def static_file(name: str) -> Response:
        if name not in files:
            raise HTTPException(404)
        return Response(files[name].read_bytes(), media_type=_MEDIA[files[name].suffix])

    @app.get("/", include_in_schema=False)
    async def page() -> Response:
        return await static_file("index.html")

    return app


async def _answer_error(request: Request, error: Exception) -> Response:
    """`detail` is in the request's `language`; `faults` are for programs, and stay in English."""
    problem = partial(_problem, "zh" if request.query_params.get("language") == "zh" else "en")
    match error:
        case RequestValidationError():
            return problem(422, [_fault(each) for each in error.errors()[:_MOST_FAULTS]])
        case BadField():
            return problem(error.status, [Fault(field=error.field, message=printable(error.message))])
        case HTTPException(status_code=400):
            return problem(400, [Fault(field="body", message="it is not JSON")])
        case HTTPException():
            return problem(error.status_code, detail=error.detail, headers=error.headers)
    return problem(503, detail=f"the store cannot be used: {error}", headers={"Retry-After": "2"})


def _fault(error: Mapping[str, Any]) -> Fault:
    """The value is left out: it can be huge, or not fit for JSON."""
    where = error["loc"][:1] if error["type"] == "json_invalid" else error["loc"][1:] or error["loc"]
    message = "unknown field" if error["type"] == "extra_forbidden" else error["msg"]
    if isinstance(error.get("input"), bytes):
        message = "send JSON, with Content-Type: application/json"
    field = ".".join(map(str, where))[:200]
    return Fault(field=printable(field), message=printable(message.removeprefix("Value error, ")))


def _problem(
    language: Language,
    status: int,
    faults: Sequence[Fault] = (),
    detail: str = "",
    headers: Mapping[str, str] | None = None,
) -> Response:
    detail = detail or "; ".join(f"{fault.field}: {fault.message}" for fault in faults)
    body = Problem(detail=reason(detail, language), faults=list(faults)).model_dump_json()
    return Response(body, status, headers, "application/json")
