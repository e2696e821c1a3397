"""Home Assistant's Bermuda integration, asked again and again what its scanners have heard."""

import os
import re
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from math import inf
from pathlib import Path
from threading import Event

import httpx

from locbin._common.errors import LocbinError
from locbin._common.options import option
from locbin.formats.wire.bermuda import Dump, parse_dump
from locbin.formats.wire.messages import Message, Presence, Report
from locbin.live.broker import trusting
from locbin.live.service import Service
from locbin.live.session import Job
from locbin.live.sources.scanners import Scanners

TOKEN = "LOCBIN_HOME_ASSISTANT_TOKEN"
SERVICE = "/api/services/bermuda/dump_devices?return_response"
# Home Assistant's recorder stores each call. A reply has a link's last ten levels, so none is missed.
POLL_S = 2.0
# The whole reply has every passer-by, so it is asked for seldom if a shorter one has all that is followed.
POLLS_PER_WHOLE = 15
# Home Assistant logs each refusal, and may ban an address for many.
POLLS_AFTER_REFUSAL = 30
POLLS_WHEN_DEAF = 30
PATIENCE_S = 8.0
MOST_REPLY_BYTES = 64 * 2**20
# A scanner that has heard nothing at all for this long, while another has, is down.
SILENT_S = 60.0

# From a request's body to the reply's. It raises LocbinError with what follows "Home Assistant: ".
Ask = Callable[[dict[str, object]], bytes]


class RefusedError(LocbinError):
    pass


class Bermuda:
    """A level stays in the reply for ever, so only one with a new stamp is a reading.

    No request names a device, since a phone's address is its secret key, and requests are stored.
    """

    def __init__(self, ask: Ask, memory: Path) -> None:
        self._ask = ask
        # The addresses that a short reply must have, or None if it lacked some.
        self._wanted: set[str] | None = None
        self._polls_to_whole = 0
        self._polls_to_skip = 0
        self._polls_unchanged = 0
        self._last_seen = 0.0
        # The rest is the loop's.
        self._scanners = Scanners(memory)
        self._stamps: dict[tuple[str, str], float] = {}
        self._newest_stamp = inf

    def start(self, service: Service, resources: ExitStack) -> Job:
        self.poll(service, is_first=True)
        return partial(self._keep_polling, service)

    def poll(self, service: Service, is_first: bool = False) -> None:
        self._polls_to_skip = max(self._polls_to_skip - 1, 0)
        if self._polls_to_skip:
            return
        try:
            dump = self._dump()
            self._check_for_life(dump)
            service.mailbox.offer(partial(self._take, service, dump, service.clock()))
        except LocbinError as error:
            trouble = f"Home Assistant: {error}"
            if isinstance(error, RefusedError):
                if is_first:
                    raise LocbinError(trouble) from None
                self._polls_to_skip = POLLS_AFTER_REFUSAL
                trouble += " Trying again each minute."
            self._polls_to_whole = 0
            service.mailbox.offer(partial(self._fail, service, trouble))

    def _keep_polling(self, service: Service, stop: Event) -> None:
        while not stop.wait(POLL_S):
            self.poll(service)

    def _dump(self) -> Dump:
        self._polls_to_whole -= 1
        if self._wanted and self._polls_to_whole > 0:
            dump = parse_dump(self._ask({"configured_devices": True}))
            if self._wanted <= {*dump.scanners, *dump.devices}:
                return dump
            self._wanted = None
        dump = parse_dump(self._ask({}))
        if self._polls_to_whole <= 0:
            self._polls_to_whole = POLLS_PER_WHOLE
            self._wanted = {*dump.scanners, *dump.devices}
        return dump

    def _check_for_life(self, dump: Dump) -> None:
        """Some radio is always about, so a home in which nothing at all is heard has lost its scanners."""
        if not dump.scanners:
            raise LocbinError("Bermuda has no scanner. It may still be starting. Trying again.")
        last_seen = max(scanner.last_seen for scanner in dump.scanners.values())
        self._polls_unchanged = self._polls_unchanged + 1 if 0 < last_seen == self._last_seen else 0
        self._last_seen = last_seen
        if self._polls_unchanged >= POLLS_WHEN_DEAF:
            raise LocbinError("no scanner has heard anything for a minute. Check that they are online.")

    def _fail(self, service: Service, trouble: str) -> None:
        """Every sensor is offline meanwhile, so that nobody is taken to have left."""
        service.diagnostics.alarm("home assistant", trouble)
        self._newest_stamp = inf
        for name in service.sensors.names:
            service.sensors.note_presence(name, False)

    def _take(self, service: Service, dump: Dump, came_s: float) -> None:
        advice = "Bermuda follows no device yet. Choose some in its settings in Home Assistant."
        service.diagnostics.alarm("home assistant", None if dump.devices else advice)
        names = self._scanners.names_of(dump.scanners, service)
        census = service.census
        known = census.is_complete, census.followed
        census.announce(self._scanners.areas, {device.tag: device.name for device in dump.devices.values()})
        if known != (True, census.followed):
            service.choose_devices()
        missing = [Presence(name, False) for name in self._scanners.areas.keys() - names.values()]
        service.intake.take("Home Assistant", lambda: [*self._news(dump, names), *missing], came_s)

    def _news(self, dump: Dump, names: dict[str, str]) -> list[Message]:
        newest = dump.newest_stamp
        # At first, after a gap, or once the machine's clock has begun again, nothing shows what is new.
        if newest < self._newest_stamp - SILENT_S:
            self._stamps = {}
            self._newest_stamp = newest
        news: list[Message] = [
            Presence(names[address], not 0 < scanner.last_seen < newest - SILENT_S)
            for address, scanner in dump.scanners.items()
        ]
        stamps = {}
        for device in dump.devices.values():
            for scanner, stamp, level_dbm in sorted(device.adverts):
                link = device.tag, scanner
                if stamp > self._stamps.get(link, self._newest_stamp) and scanner in dump.scanners:
                    news.append(Report(device.tag, {names[scanner]: level_dbm}, whole=False, turn_s=POLL_S))
                stamps[link] = max(stamp, self._stamps.get(link, stamp))
        self._stamps = stamps
        self._newest_stamp = newest
        return news


def asker_of(address: str) -> Ask:
    """No message repeats the token or the address, which may hold a password. No redirection is followed."""
    token = os.environ.get(TOKEN, "").strip()
    url = _service_at(address)
    if not re.fullmatch(r"[!-~]+", token):
        raise LocbinError(
            f"{option('home_assistant')} needs a token in the environment as {TOKEN}. In Home Assistant, "
            "make a long-lived access token under your profile, Security."
        )
    # The environment's proxy is not to see the token.
    client = httpx.Client(
        headers={"Authorization": f"Bearer {token}", "Accept-Encoding": "identity", "Connection": "close"},
        verify=trusting(None),
        timeout=PATIENCE_S,
        trust_env=False,
    )

    def ask(request: dict[str, object]) -> bytes:
        try:
            with client.stream("POST", url, json=request) as reply:
                _check(reply.status_code)
                return next(reply.iter_raw(MOST_REPLY_BYTES), b"")
        except httpx.HTTPError as error:
            if "CERTIFICATE_VERIFY_FAILED" in str(error):
                raise LocbinError(
                    "its certificate is not trusted. Name your own authority's in the environment as "
                    f"SSL_CERT_FILE. ({error})"
                ) from None
            cause = error if isinstance(error, httpx.NetworkError) else type(error).__name__
            raise LocbinError(
                f"it cannot be reached ({cause}). It may be restarting. Trying again."
            ) from None

    return ask


def _service_at(address: str) -> httpx.URL:
    """The address's path is that of whichever page it was copied from, except for an add-on's."""
    with suppress(httpx.InvalidURL, ValueError):
        url = httpx.URL(address)
        if (
            url.scheme in ("http", "https")
            and url.host
            and (url.port or 0) < 2**16
            and re.fullmatch(r"[!-?A-~]+", address)
        ):
            return url.join("/core" * (url.path.split("/")[1:2] == ["core"]) + SERVICE)
    raise LocbinError(f"{option('home_assistant')} is an address such as http://homeassistant.local:8123.")


def _check(status: int) -> None:
    if status in (401, 403):
        raise RefusedError(
            f"it refuses the token ({status}). Make a long-lived access token, and put it in {TOKEN}."
        )
    if status == 400:
        raise LocbinError(
            "it has no Bermuda, or has not started it yet. locbin needs that integration, and Home Assistant "
            "2024.8 or later. Behind a proxy, it must list that one in trusted_proxies. Trying again."
        )
    if status >= 500:
        raise LocbinError(f"it is not ready ({status}). It may be restarting. Trying again.")
    if status != 200:
        raise LocbinError(
            f"this address answers {status}. Check it, and whether it starts with http or https."
        )
