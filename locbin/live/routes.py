"""What the server does with each path."""

import time
from collections.abc import Awaitable, Callable
from functools import partial
from itertools import chain
from typing import Any

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import QueryParams
from starlette.exceptions import HTTPException
from starlette.middleware.cors import CORSMiddleware
from starlette.requests import ClientDisconnect, Request
from starlette.responses import HTMLResponse, JSONResponse, PlainTextResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp

from locbin._common.errors import LocbinError
from locbin._common.limits import MAX_GATEWAY_BYTES, MAX_MESSAGE_BYTES, MAX_UPLOAD_BYTES
from locbin.formats.output.results import Record
from locbin.formats.plans.drafts import PlanFile, parse_draft
from locbin.formats.wire.gateways import parse_gateway
from locbin.formats.wire.messages import (
    Message,
    parse_cell,
    parse_order,
    parse_rows,
    parse_scan,
    parse_tap,
    parse_undo,
)
from locbin.history.database import DatabaseError
from locbin.history.past import Past
from locbin.live.collector import LESSON, SURVEY, TAP, Collector, Recipe
from locbin.live.mailbox import BusyError
from locbin.live.service import Service
from locbin.maps.page import setup_page
from locbin.network.access import Access, admit, behind_prefix, body_of

MOST_REMARKS = 5
MOST_SPANS = 500_000
FOR_SCANNERS = ("/api/readings", "/api/gateway", "/data", "/ping", "/now")
NOT_COLLECTING = {
    SURVEY.name: "Nothing is being recorded. Start locbin live with --record.",
    TAP.name: "Nothing is being learnt. Start locbin live with --learn.",
    LESSON.name: "Rooms are taught only while locbin runs with no plan and no model.",
    "": "There is nothing to undo without --record or --learn.",
}
HEADERS = {
    "Cache-Control": "no-store",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "SAMEORIGIN",
}

# From a POST's body or a GET's query to a response, a record to be sent as JSON, or None for a plain yes.
Respond = Callable[[Any], Response | Record | None]


def application(service: Service, file: PlanFile | None, has_source: bool, access: Access) -> ASGIApp:
    """With no `file`, the page for setting up can change nothing."""
    ask = service.mailbox.ask

    def take(path: str, parse: Callable[[], list[Message]]) -> Response:
        remarks = ask(partial(service.intake.take, path, parse, service.clock()))
        return _verdict(" ".join(remarks[:MOST_REMARKS]) or "accepted")

    def readings(body: bytes) -> Response:
        return take("/api/readings", lambda: parse_rows(body, service.intake.decoder))

    def gateway(body: bytes) -> Response:
        return take("/api/gateway", lambda: parse_gateway(body, service.intake.decoder))

    def past(query: QueryParams) -> Past:
        chronicle = service.chronicle
        if chronicle.history is None:
            raise HTTPException(409, "No history is kept. Start locbin live with --history.")
        period = chronicle.calendar.period(query.get("from"), query.get("to"))
        return chronicle.history.read([*filter(None, query.getlist("target"))], period, MOST_SPANS)

    def stays(query: QueryParams) -> Record:
        return {"stays": past(query).stay_rows(service.chronicle.calendar)}

    def day(query: QueryParams) -> Record:
        pieces = past(query).pieces
        return {
            "pieces": [{"room": span.room, "from": from_s, "to": to_s} for span, (from_s, to_s) in pieces]
        }

    def moment(query: QueryParams) -> Record:
        known = past(query)
        latest = {span.target: span._asdict() for span in known.spans}
        return {
            "targets": list(latest.values()),
            "names": known.names,
            "listened": known.listened,
            "last_seen": known.last_seen_s,
        }

    def collector(recipe: Recipe | None = None) -> Collector:
        if service.collector is None or (recipe and recipe.name != service.collector.recipe.name):
            raise HTTPException(409, NOT_COLLECTING[recipe.name if recipe else ""])
        return service.collector

    def record(body: bytes) -> None:
        recorder = collector(SURVEY)
        cell, tag = parse_order(body)
        ask(recorder.end if cell is None else partial(recorder.begin, cell, tag))

    def begin(recipe: Recipe, body: bytes) -> None:
        ask(partial(collector(recipe).begin, *parse_tap(body)))

    def undo(body: bytes) -> Response:
        return _verdict(f"Took back the last step, in {ask(partial(collector().undo, parse_undo(body)))}.")

    def plan_file() -> PlanFile:
        if file is None:
            raise LocbinError("There is no file to keep a site in. Start with: locbin live --plan site.toml")
        return file

    def heard() -> Record:
        return ask(service.heard) | {"has_source": has_source}

    def save(body: bytes) -> Record:
        version = plan_file().save(parse_draft(body))
        ask(partial(service.rebuild, is_saved=True)).result()
        return {"version": version, "heard": heard()}

    def route(method: str, path: str, respond: Respond, most_bytes: int = MAX_MESSAGE_BYTES) -> list[Route]:
        """A redirection from a trailing slash would lose the token, or a proxy's part of the path."""
        endpoint = _guarded(respond, access, path in FOR_SCANNERS, most_bytes)
        return [Route(each, endpoint, methods=[method]) for each in {path, path.rstrip("/") + "/"}]

    routes = [
        route("GET", "/", lambda _: HTMLResponse(service.site.page)),
        route("GET", "/api/state", lambda _: service.snapshot()),
        route("POST", "/api/readings", readings),
        route("POST", "/api/gateway", gateway, MAX_GATEWAY_BYTES),
        route("GET", "/api/history", stays),
        route("POST", "/api/record", record),
        route("POST", "/api/here", partial(begin, TAP)),
        route("POST", "/api/teach", partial(begin, LESSON)),
        route("POST", "/api/undo", undo),
        route("POST", "/api/forget", lambda body: ask(partial(collector().forget, parse_cell(body)))),
        # These serve the page alone, and may change with it.
        route("GET", "/setup", lambda _: HTMLResponse(setup_page())),
        route("GET", "/page/heard", lambda _: heard()),
        route("GET", "/page/day", day),
        route("GET", "/page/moment", moment),
        route("GET", "/page/plan", lambda _: plan_file().draft()),
        route("POST", "/page/check", lambda body: plan_file().check(parse_draft(body)), MAX_UPLOAD_BYTES),
        route("POST", "/page/save", save, MAX_UPLOAD_BYTES),
        route("POST", "/page/picture", lambda body: plan_file().add_picture(body), MAX_UPLOAD_BYTES),
        # FIND3's scanners post to the first, and may ask the others beforehand.
        route("POST", "/data", lambda body: take("/data", partial(parse_scan, body))),
        route("GET", "/ping", lambda _: PlainTextResponse("pong")),
        route("GET", "/now", lambda _: PlainTextResponse(f"{1000 * time.time():.0f}")),
    ]
    app: ASGIApp = Starlette(
        routes=[*chain(*routes)],
        exception_handlers=dict.fromkeys((HTTPException, LocbinError, ClientDisconnect), _refusal),
    )
    for token in filter(None, (access.token, access.scanner_token)):
        app = behind_prefix(app, token)
    if not access.origins:
        return app
    return CORSMiddleware(app, access.origins, ("GET", "POST"), ("Authorization", "Content-Type"))


def _guarded(
    respond: Respond, access: Access, is_for_scanners: bool, most_bytes: int
) -> Callable[[Request], Awaitable[Response]]:
    def answer(given: bytes | QueryParams) -> Response:
        reply = respond(given)
        if reply is None:
            return _verdict("accepted")
        return reply if isinstance(reply, Response) else JSONResponse(reply)

    async def endpoint(request: Request) -> Response:
        admit(request, access, is_for_scanners)
        given = await body_of(request, most_bytes) if request.method == "POST" else request.query_params
        response = await run_in_threadpool(answer, given)
        response.headers.update(HEADERS)
        return response

    return endpoint


def _verdict(message: str, status: int = 200) -> Response:
    """In the form that FIND3's clients expect."""
    return JSONResponse({"success": status == 200, "message": message}, status)


async def _refusal(_: Request, error: Exception) -> Response:
    status = 503 if isinstance(error, BusyError | DatabaseError) else 400
    refusal = error if isinstance(error, HTTPException) else HTTPException(status, str(error))
    response = _verdict(refusal.detail, refusal.status_code)
    response.headers.update({**HEADERS, **(refusal.headers or {})})
    return response
