"""What the server does with each path."""

import time
from collections.abc import Awaitable, Callable
from functools import partial

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import HTMLResponse, JSONResponse, PlainTextResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp

from locbin._common.errors import LocbinError
from locbin._common.limits import MAX_MESSAGE_BYTES, MAX_UPLOAD_BYTES
from locbin.formats.output.results import Record
from locbin.formats.wire.messages import Message, parse_order, parse_rows, parse_scan, parse_tap, parse_undo
from locbin.live.access import Access
from locbin.live.guard import admit, behind_prefix, body_of
from locbin.live.host import Host
from locbin.live.setup import Setup
from locbin.maps.page import setup_page

MOST_REMARKS = 5
FOR_SCANNERS = ("/api/readings", "/data", "/ping", "/now")
HEADERS = {
    "Cache-Control": "no-store",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "SAMEORIGIN",
}

# From a request's body to a response, a record to be sent as JSON, or None for a plain yes.
Respond = Callable[[bytes], Response | Record | None]


def application(host: Host, setup: Setup, access: Access) -> ASGIApp:
    def take(path: str, parse: Callable[[], list[Message]]) -> Response:
        remarks = host.run.intake.take(path, parse)
        return _verdict(" ".join(remarks[:MOST_REMARKS]) or "accepted")

    def readings(body: bytes) -> Response:
        return take("/api/readings", partial(parse_rows, body, host.run.intake.decoder))

    def record(body: bytes) -> None:
        if host.run.recorder is None:
            raise HTTPException(409, "Nothing is being recorded. Start locbin live with --record.")
        host.run.recorder.move_to(*parse_order(body))

    def here(body: bytes) -> None:
        if host.run.learning is None:
            raise HTTPException(409, "Nothing is being learnt. Start locbin live with --learn.")
        host.run.learning.tap(*parse_tap(body))

    def teach(body: bytes) -> None:
        run = host.run
        if run.lessons is None or run.engine is None:
            raise HTTPException(409, "Rooms are taught only while locbin runs with no plan and no model.")
        run.lessons.begin(*parse_tap(body), run.engine.site_state.rooms.names)

    def undo(body: bytes) -> Response:
        teacher = host.run.recorder or host.run.learning or host.run.lessons
        if teacher is None:
            raise HTTPException(409, "There is nothing to undo without --record or --learn.")
        return _verdict(f"Took back the last step, in {teacher.undo(parse_undo(body))}.")

    def route(method: str, path: str, respond: Respond, most_bytes: int = MAX_MESSAGE_BYTES) -> Route:
        return Route(path, _guarded(respond, access, path in FOR_SCANNERS, most_bytes), methods=[method])

    routes = [
        route("GET", "/", lambda _: HTMLResponse(host.run.page)),
        route("GET", "/api/state", lambda _: host.state()),
        route("POST", "/api/readings", readings),
        route("POST", "/api/record", record),
        route("POST", "/api/here", here),
        route("POST", "/api/teach", teach),
        route("POST", "/api/undo", undo),
        # These serve the page alone, and may change with it.
        route("GET", "/setup", lambda _: HTMLResponse(setup_page())),
        route("GET", "/page/heard", lambda _: setup.heard()),
        route("GET", "/page/plan", lambda _: setup.draft()),
        route("POST", "/page/check", setup.check, MAX_UPLOAD_BYTES),
        route("POST", "/page/save", setup.save, MAX_UPLOAD_BYTES),
        route("POST", "/page/picture", setup.add_picture, MAX_UPLOAD_BYTES),
        # FIND3's scanners post to the first, and may ask the others beforehand.
        route("POST", "/data", lambda body: take("/data", partial(parse_scan, body))),
        route("GET", "/ping", lambda _: PlainTextResponse("pong")),
        route("GET", "/now", lambda _: PlainTextResponse(f"{1000 * time.time():.0f}")),
    ]
    app: ASGIApp = Starlette(
        routes=routes,
        exception_handlers=dict.fromkeys((HTTPException, LocbinError, ClientDisconnect), _refusal),
    )
    for token in filter(None, (access.token, access.scanner_token)):
        app = behind_prefix(app, token)
    return app


def _guarded(
    respond: Respond, access: Access, is_for_scanners: bool, most_bytes: int
) -> Callable[[Request], Awaitable[Response]]:
    def answer(body: bytes) -> Response:
        reply = respond(body)
        if reply is None:
            return _verdict("accepted")
        return reply if isinstance(reply, Response) else JSONResponse(reply)

    async def endpoint(request: Request) -> Response:
        admit(request, access, is_for_scanners)
        response = await run_in_threadpool(answer, await body_of(request, most_bytes))
        response.headers.update(HEADERS)
        return response

    return endpoint


def _verdict(message: str, status: int = 200) -> Response:
    """In the form that FIND3's clients expect."""
    return JSONResponse({"success": status == 200, "message": message}, status)


async def _refusal(_: Request, error: Exception) -> Response:
    refusal = error if isinstance(error, HTTPException) else HTTPException(400, str(error))
    response = _verdict(refusal.detail, refusal.status_code)
    response.headers.update({**HEADERS, **(refusal.headers or {})})
    return response
