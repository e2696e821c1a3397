"""Posting each event to an address of the user's."""

import os
from collections.abc import Callable, Mapping

import httpx

from locbin._common.errors import LocbinError
from locbin._common.options import option
from locbin.network.http import client_with, web_address, why_it_failed
from locbin.network.outbox import RejectedError

TOKEN = "LOCBIN_WEBHOOK_TOKEN"
# These statuses find fault with the event itself. Any other may pass, as 404 does during a deployment.
OF_THE_EVENT = (400, 409, 413, 422)


def poster_to(address: str) -> Callable[[Mapping[str, object]], None]:
    """The function raises LocbinError with what follows "The webhook: "."""
    url = web_address(address)
    if url is None:
        raise LocbinError(f"{option('webhook')} must be an address such as https://example.org/events.")
    token = os.environ.get(TOKEN, "").strip()
    if not (token.isascii() and token.isprintable()):
        raise LocbinError(f"{TOKEN} must be plain ASCII on one line.")
    client = client_with({"Authorization": f"Bearer {token}"} if token else {})

    def post(event: Mapping[str, object]) -> None:
        try:
            with client.stream("POST", url, json=event) as reply:
                status = reply.status_code
        except httpx.HTTPError as error:
            raise LocbinError(why_it_failed(error)) from None
        if status in OF_THE_EVENT:
            raise RejectedError(f"it refused an event with status {status}, so that event is given up.")
        if not reply.is_success:
            raise LocbinError(f"it answers with status {status}. Trying again.")

    return post
