"""Calling Bermuda's service in a Home Assistant."""

import os
import re
from collections.abc import Callable

import httpx

from locbin._common.errors import LocbinError
from locbin._common.options import option
from locbin.network.http import client_with, web_address, why_it_failed

TOKEN = "LOCBIN_HOME_ASSISTANT_TOKEN"
SERVICE = "/api/services/bermuda/dump_devices?return_response"
MOST_REPLY_BYTES = 64 * 2**20

# From a request's body to the reply's. It raises LocbinError with what follows "Home Assistant: ".
Ask = Callable[[dict[str, object]], bytes]


class RefusedError(LocbinError):
    """Home Assistant does not accept the token."""


def asker_of(address: str) -> Ask:
    """The address's path is that of whichever page it was copied from, except for an add-on's."""
    token = os.environ.get(TOKEN, "").strip()
    given = web_address(address)
    if given is None or not address.isascii() or "@" in address:
        raise LocbinError(
            f"{option('home_assistant')} must be an address such as http://homeassistant.local:8123."
        )
    if not re.fullmatch(r"[!-~]+", token):
        raise LocbinError(
            f"{option('home_assistant')} needs a token in the environment as {TOKEN}. In Home Assistant, "
            "make a long-lived access token under your profile, Security."
        )
    url = given.join("/core" * (given.path.split("/")[1:2] == ["core"]) + SERVICE)
    client = client_with(
        {"Authorization": f"Bearer {token}", "Accept-Encoding": "identity", "Connection": "close"}
    )

    def ask(request: dict[str, object]) -> bytes:
        try:
            with client.stream("POST", url, json=request) as reply:
                _check(reply.status_code)
                return next(reply.iter_raw(MOST_REPLY_BYTES), b"")
        except httpx.HTTPError as error:
            raise LocbinError(why_it_failed(error)) from None

    return ask


def _check(status: int) -> None:
    if status in (401, 403):
        raise RefusedError(
            f"it refuses the token ({status}). Make a long-lived access token, and put it in {TOKEN}."
        )
    if status == 400:
        raise LocbinError(
            "it has no Bermuda, or has not started it yet. locbin needs that integration, and Home "
            "Assistant 2024.8 or later. If Home Assistant is behind a proxy, its trusted_proxies must list "
            "that proxy. Trying again."
        )
    if status >= 500:
        raise LocbinError(f"it is not ready ({status}). It may be restarting. Trying again.")
    if status != 200:
        raise LocbinError(
            f"this address answers {status}. Check it, and whether it starts with http or https."
        )
