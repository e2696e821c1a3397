"""Home Assistant's Bermuda integration, asked each second what its scanners have heard."""

import json
import os
import re
import ssl
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from math import inf
from threading import Event
from urllib.parse import urlsplit

from locbin._common.errors import LocbinError
from locbin._common.options import option
from locbin.formats.wire.bermuda import Dump, parse_dump
from locbin.formats.wire.messages import Message, Presence, Report
from locbin.live.census import SensorArea
from locbin.live.run import Run

TOKEN = "LOCBIN_HOME_ASSISTANT_TOKEN"
SERVICE = "/api/services/bermuda/dump_devices?return_response"
POLL_S = 1.0
# The whole reply has every passer-by, so it is asked for only to learn of new scanners and devices.
POLLS_PER_WHOLE = 30
# Home Assistant logs each refusal, and may ban an address for many.
POLLS_AFTER_REFUSAL = 60
POLLS_WHEN_DEAF = 60
PATIENCE_S = 8.0
MOST_REPLY_BYTES = 64 * 2**20
# A scanner that has heard nothing at all for this long, while another has, is down.
SILENT_S = 60.0

# From a request's body to the reply's. It raises LocbinError with what follows "Home Assistant: ".
Ask = Callable[[dict[str, object]], bytes]


class RefusedError(LocbinError):
    pass


class Bermuda:
    """A level stays in the reply for ever, so only one with a new stamp is a reading."""

    def __init__(self, ask: Ask) -> None:
        self._ask = ask
        self._site: Dump | None = None
        self._stamps: dict[tuple[str, str], float] = {}
        self._newest_stamp = inf
        self._polls_to_whole = 0
        self._polls_to_skip = 0
        self._polls_unchanged = 0
        self._last_seen = 0.0
        self._names: set[str] = set()
        self._has_begun = False

    def attach(self, run: Run) -> None:
        self._polls_to_skip = 0
        run.jobs.append(partial(self._keep_polling, run))
        if not self._has_begun:
            self.poll(run)
            self._has_begun = True

    def poll(self, run: Run) -> None:
        """While it fails, every sensor is offline, so that nobody is taken to have left."""
        self._polls_to_skip = max(self._polls_to_skip - 1, 0)
        if self._polls_to_skip:
            return
        try:
            dump = self._dump(run)
            self._check_for_life(dump)
        except LocbinError as error:
            trouble = f"Home Assistant: {error}"
            if isinstance(error, RefusedError):
                if not self._has_begun:
                    raise LocbinError(trouble) from None
                self._polls_to_skip = POLLS_AFTER_REFUSAL
                trouble += " Trying again each minute."
            run.diagnostics.alarm("home assistant", trouble)
            self._polls_to_whole = 0
            self._newest_stamp = inf
            run.intake.hear([Presence(name, False) for name in run.intake.decoder.names])
            return
        advice = "Bermuda follows no device yet. Choose some in its settings in Home Assistant."
        run.diagnostics.alarm("home assistant", None if dump.devices else advice)
        missing = self._names - {scanner.name for scanner in dump.scanners.values()}
        run.intake.take(
            "Home Assistant", lambda: [*self._news(dump), *(Presence(name, False) for name in missing)]
        )

    def _check_for_life(self, dump: Dump) -> None:
        """Some radio is always about, so a home in which nothing at all is heard has lost its scanners."""
        last_seen = max(scanner.last_seen for scanner in dump.scanners.values())
        self._polls_unchanged = self._polls_unchanged + 1 if 0 < last_seen == self._last_seen else 0
        self._last_seen = last_seen
        if self._polls_unchanged >= POLLS_WHEN_DEAF:
            raise LocbinError("no scanner has heard anything for a minute. Check that they are online.")

    def _keep_polling(self, run: Run, stop: Event) -> None:
        while not stop.wait(POLL_S):
            self.poll(run)

    def _dump(self, run: Run) -> Dump:
        self._polls_to_whole -= 1
        if self._site and self._polls_to_whole > 0:
            addresses = " ".join([*self._site.scanners, *self._site.devices])
            dump = parse_dump(self._ask({"configured_devices": True, "addresses": addresses}))
            if dump.scanners.keys() == self._site.scanners.keys():
                return dump
        dump = parse_dump(self._ask({}))
        if not dump.scanners:
            raise LocbinError("Bermuda has no scanner. It may still be starting. Trying again.")
        self._polls_to_whole = POLLS_PER_WHOLE
        self._site = dump
        self._names |= {scanner.name for scanner in dump.scanners.values()}
        areas = {
            scanner.name: SensorArea(scanner.area or scanner.name, scanner.floor)
            for scanner in dump.scanners.values()
        }
        run.intake.census.announce(areas, {device.tag: device.name for device in dump.devices.values()})
        return dump

    def _news(self, dump: Dump) -> list[Message]:
        newest = dump.newest_stamp
        # At first, after a gap, or once the machine's clock has begun again, nothing shows what is new.
        if newest < self._newest_stamp - SILENT_S:
            self._stamps = {}
            self._newest_stamp = newest
        news: list[Message] = [
            Presence(scanner.name, not 0 < scanner.last_seen < newest - SILENT_S)
            for scanner in dump.scanners.values()
        ]
        stamps = {}
        for device in dump.devices.values():
            for scanner, stamp, level_dbm in sorted(device.adverts):
                link = device.tag, scanner
                if stamp > self._stamps.get(link, self._newest_stamp) and scanner in dump.scanners:
                    news.append(Report(device.tag, {dump.scanners[scanner].name: level_dbm}, whole=False))
                stamps[link] = max(stamp, self._stamps.get(link, stamp))
        self._stamps = stamps
        self._newest_stamp = newest
        return news


def asker_of(address: str) -> Ask:
    """No message repeats the token or the address, which may hold a password. No redirection is followed."""
    token = os.environ.get(TOKEN, "").strip()
    connect = _connector(address)
    if not re.fullmatch(r"[!-~]+", token):
        raise LocbinError(
            f"{option('home_assistant')} needs a token in the environment as {TOKEN}. In Home Assistant, "
            "make a long-lived access token under your profile, Security."
        )
    headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}

    def ask(request: dict[str, object]) -> bytes:
        try:
            with closing(connect()) as connection:
                connection.request("POST", SERVICE, json.dumps(request), headers)
                reply = connection.getresponse()
                body = reply.read(MOST_REPLY_BYTES)
        except ssl.SSLCertVerificationError as error:
            raise LocbinError(
                f"its certificate is not trusted: {error.verify_message.rstrip('.')}. Name your own "
                "authority's in the environment as SSL_CERT_FILE."
            ) from None
        except (OSError, HTTPException) as error:
            cause = getattr(error, "strerror", None) or type(error).__name__
            raise LocbinError(
                f"it cannot be reached ({cause}). It may be restarting. Trying again."
            ) from None
        _check(reply.status)
        return body

    return ask


def _connector(address: str) -> Callable[[], HTTPConnection]:
    """A path is that of whichever page the address was copied from."""
    with suppress(ValueError, KeyError):
        parts = urlsplit(address)
        kind = {"http": HTTPConnection, "https": HTTPSConnection}[parts.scheme]
        if parts.hostname and re.fullmatch(r"[!-?A-~]+", address):
            return partial(kind, parts.hostname, parts.port, timeout=PATIENCE_S)
    raise LocbinError(f"{option('home_assistant')} is an address such as http://homeassistant.local:8123.")


def _check(status: int) -> None:
    if status in (401, 403):
        raise RefusedError(
            f"it refuses the token ({status}). Make a long-lived access token, and put it in {TOKEN}."
        )
    if status == 400:
        raise LocbinError(
            "it has no Bermuda, or has not started it yet. locbin needs that integration, and Home Assistant "
            "2024.8 or later. Trying again."
        )
    if status >= 500:
        raise LocbinError(f"it is not ready ({status}). It may be restarting. Trying again.")
    if status != 200:
        raise LocbinError(
            f"this address answers {status}. Check it, and whether it starts with http or https."
        )
