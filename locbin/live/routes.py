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

from locbin._errors import LocbinError
from locbin.formats.output.results import Record
from locbin.formats.wire.messages import Message, parse_order, parse_rows, parse_scan, parse_tap
from locbin.live.guard import admit, behind_prefix, body_of
from locbin.live.intake import Intake
from locbin.live.learning import Learning
from locbin.live.recorder import Recorder

MOST_REMARKS = 5
HEADERS = {
    "Cache-Control": "no-store",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "SAMEORIGIN",
}


def application(
    page: bytes,
    state: Callable[[], Record],
    intake: Intake,
    teacher: Recorder | Learning | None,
    token: str | None,
) -> ASGIApp:
    def take(path: str, parse: Callable[[bytes], list[Message]]) -> Route:
        def respond(body: bytes) -> Response:
            remarks = intake.take(path, lambda: parse(body))
            return _verdict(" ".join(remarks[:MOST_REMARKS]) or "accepted")

        return route("POST", path, respond)

    def record(body: bytes) -> Response:
        if not isinstance(teacher, Recorder):
            raise HTTPException(409, "Nothing is being recorded. Start locbin live with --record.")
        teacher.move_to(*parse_order(body))
        return _verdict("accepted")

    def here(body: bytes) -> Response:
        if not isinstance(teacher, Learning):
            raise HTTPException(409, "Nothing is being learnt. Start locbin live with --learn.")
        teacher.tap(*parse_tap(body))
        return _verdict("accepted")

    def undo(_: bytes) -> Response:
        if teacher is None:
            raise HTTPException(409, "There is nothing to undo without --record or --learn.")
        teacher.undo()
        return _verdict("accepted")

    def route(method: str, path: str, respond: Callable[[bytes], Response]) -> Route:
        return Route(path, _guarded(respond, token), methods=[method])

    routes = [
        route("GET", "/", lambda _: HTMLResponse(page)),
        route("GET", "/api/state", lambda _: JSONResponse(state())),
        take("/api/readings", partial(parse_rows, decoder=intake.decoder)),
        route("POST", "/api/record", record),
        route("POST", "/api/here", here),
        route("POST", "/api/undo", undo),
        # FIND3's scanners post to the first, and may ask the others beforehand.
        take("/data", parse_scan),
        route("GET", "/ping", lambda _: PlainTextResponse("pong")),
        route("GET", "/now", lambda _: PlainTextResponse(f"{1000 * time.time():.0f}")),
    ]
    app = Starlette(
        routes=routes,
        exception_handlers=dict.fromkeys((HTTPException, LocbinError, ClientDisconnect), _refusal),
    )
    return app if token is None else behind_prefix(app, token)


def _guarded(
    respond: Callable[[bytes], Response], token: str | None
) -> Callable[[Request], Awaitable[Response]]:
    async def endpoint(request: Request) -> Response:
        admit(request, token)
        response = await run_in_threadpool(respond, await body_of(request))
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
