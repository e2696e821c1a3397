"""The connection to an MQTT broker. Once made, it is made again for as long as it takes."""

import os
import secrets
import ssl
import sys
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import partial
from threading import Event
from typing import Any
from urllib.parse import urlsplit

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from locbin._common.errors import LocbinError, some_of
from locbin._common.feedback import log
from locbin._common.options import option
from locbin.formats.files import FilePath
from locbin.formats.wire.levels_topic import LevelsTopic
from locbin.formats.wire.topics import HOME_ASSISTANT_STATUS, Topics
from locbin.live.service import Service

USERNAME = "LOCBIN_MQTT_USERNAME"
PASSWORD = "LOCBIN_MQTT_PASSWORD"
PORTS = {"mqtt": 1883, "mqtts": 8883}
KEEPALIVE_S = 20
FIRST_ANSWER_S = 10
LONGEST_RETRY_S = 8
CHECKS_FOR_A_SCAN = 8
NOTHING_READ = (
    "No reading has come from {}. Either no receiver has sent one yet, or the broker's rules (its ACL) do "
    "not let this user read {}."
)
NOTHING_PUBLISHED = (
    "What locbin publishes does not come back from {}. Its rules (its ACL) must let this user publish and "
    "read {}, and the topics beside those."
)


@dataclass(frozen=True)
class Account:
    """Where the broker is, and who locbin is to it. The environment's credentials come before these."""

    address: str
    authority: FilePath | None = None
    waits: bool = False
    username: str = field(default="", repr=False)
    password: str = field(default="", repr=False)


class Broker:
    """It brings levels, and is told of what was found. paho's thread only shakes hands, and passes on.

    Each connection first hands the publisher what the broker has retained, and then lets it speak.
    `receivers` are the filters of the topics on which the site's receivers publish.
    """

    def __init__(
        self, account: Account, topics: Topics, receivers: Sequence[str], more: Sequence[LevelsTopic]
    ) -> None:
        self._filters = [*receivers, f"{topics.prefix}/levels/#", *(each.filter for each in more)]
        self._more = more
        self._topics = topics
        self._waits = account.waits
        self._client, self._host, self._port = client_for(account)
        self._name = f"the broker at {self._host}:{self._port}"
        # The filters of the latest request to subscribe, and those of them that were refused.
        self._asked: list[str] = []
        self._refused: list[str] = []
        self._answered = Event()
        self._refusal = ""
        self._retains = True
        self._has_connected = False
        self._is_listening = False
        self._checks = 0
        # Whether it has published since it connected, and the topics on which it has yet to hear itself.
        self._has_spoken = False
        self._unechoed: set[str] = set()

    def publish(self, topic: str, payload: str, retain: bool = False) -> None:
        """At QoS 0: nothing piles up while the broker is away, and a late fix is of no use."""
        self._client.publish(topic, payload, retain=retain and self._retains)

    def start(self, service: Service, resources: ExitStack) -> None:
        self._service = service
        self._check_s = service.clock() + LONGEST_RETRY_S
        service.on_tick.append(self._check)
        client = self._client
        client.on_connect = self._on_connect
        client.on_subscribe = self._on_subscribe
        client.on_disconnect = self._on_disconnect
        client.on_message = self._on_message
        client.on_unsubscribe = self._on_unsubscribe
        # paho calls this while it handles the error, and passes none.
        client.on_connect_fail = lambda *_: self._refuse(why_unreached(self._name, sys.exception()))
        self._set_will()
        is_reached = self._reach()
        client.loop_start()
        resources.callback(self._close)
        if is_reached and (not self._answered.wait(FIRST_ANSWER_S) or self._refusal):
            self._give_up(self._refusal or why_silent(self._name))

    def _close(self) -> None:
        self._client.on_disconnect = None
        if self._service.publisher and self._service.publisher.is_speaking:
            self.publish(self._topics.status, "offline", retain=True)
        self._client.disconnect()
        self._client.loop_stop()

    def _set_will(self) -> None:
        if self._service.publisher:
            self._client.will_set(self._topics.status, "offline", retain=self._retains)

    def _reach(self) -> bool:
        try:
            self._client.connect(self._host, self._port, KEEPALIVE_S)
        except ssl.SSLCertVerificationError as error:
            raise LocbinError(why_unreached(self._name, error)) from None
        except (OSError, ValueError) as error:
            way_out = f" To wait for it, pass {option('wait_for_broker', True)}."
            self._give_up(why_unreached(self._name, error), way_out)
            self._client.connect_async(self._host, self._port, KEEPALIVE_S)
            return False
        return True

    def _give_up(self, cause: str, way_out: str = "") -> None:
        """An error at the start, unless the broker is waited for."""
        if not self._waits:
            raise LocbinError(cause + way_out) from None
        self._refusal = ""
        self._answered.set()
        self._refuse(cause)

    def _refuse(self, cause: str) -> None:
        if self._answered.is_set() and not self._refusal:
            self._service.mailbox.post(partial(self._fall_silent, f"Trying again, since {cause}"))
        else:
            self._refusal = cause
            self._answered.set()

    def _on_connect(self, client: Client, _: Any, __: Any, reason: ReasonCode, ___: Any) -> None:
        self._has_connected = True
        if reason.is_failure:
            of_the_config = f", or the username and password in {option('config')}"
            self._refuse(why_refused(self._name, reason, of_the_config))
            return
        topics = self._topics
        self._refused = []
        own = [topics.status, topics.count_config, *topics.retained]
        self._subscribe([*self._filters, HOME_ASSISTANT_STATUS, *own])

    def _subscribe(self, filters: list[str]) -> None:
        self._asked = filters
        self._client.subscribe([(each, 0) for each in filters])

    def _on_subscribe(self, client: Client, _: Any, __: int, reasons: list[ReasonCode], ___: Any) -> None:
        filters = self._asked
        is_retry = filters == self._refused
        self._refused = [each for each, reason in zip(filters, reasons, strict=False) if reason.is_failure]
        if self._refused == filters and not is_retry:
            self._refuse(f"{self._name} lets this user subscribe to nothing.")
        elif self._refused != filters:
            # The answer to this queues behind the retained messages, and so marks their end.
            client.unsubscribe(self._topics.retained)

    def _on_unsubscribe(self, *_: Any) -> None:
        self._is_listening = True
        self._service.mailbox.post(self._resume)
        self._answered.set()

    def _on_disconnect(self, *_: Any) -> None:
        if not self._has_connected:  # A broker that retains nothing hangs up on a will that is retained.
            self._retains = not self._retains
            self._set_will()
            if self._retains:
                self._refuse(f"{self._name} hung up. If it wants TLS, use mqtts://.")
        elif self._is_listening:
            self._is_listening = False
            self._service.mailbox.post(partial(self._fall_silent, f"Lost {self._name}. Trying again."))

    def _on_message(self, _: Client, __: Any, message: MQTTMessage) -> None:
        with suppress(UnicodeError):
            take = partial(
                self._take, message.topic, bytes(message.payload), message.retain, self._service.clock()
            )
            self._service.mailbox.offer(take)

    # The rest runs in the loop.

    def _resume(self) -> None:
        diagnostics = self._service.diagnostics
        refusal = f"Asking again, since {self._name} does not let this user read {some_of(self._refused)}."
        diagnostics.alarm("broker", refusal if self._refused else None)
        if not self._refused:
            log.info("Listening to %s.", self._name)
        if not self._retains:
            diagnostics.note("retain", f"Since {self._name} retains nothing, a restart forgets who is where.")
        self._unechoed = {self._topics.status, self._topics.count_config}
        self._check_s = self._service.clock() + LONGEST_RETRY_S
        publisher = self._service.publisher
        if publisher:
            publisher.resume()
        self._has_spoken = bool(publisher and publisher.is_speaking)

    def _fall_silent(self, alarm: str) -> None:
        self._service.diagnostics.alarm("broker", alarm)
        self._service.diagnostics.withdraw("reading", "publishing")
        if self._service.publisher:
            self._service.publisher.fall_silent()

    def _check(self) -> None:
        """A broker's rules may forbid in silence. So locbin listens for itself, and for any reading."""
        service = self._service
        counts = service.diagnostics.counts
        if counts["readings"]:
            service.diagnostics.withdraw("reading")
        if not self._client.is_connected() or service.clock() < self._check_s:
            return
        self._check_s = service.clock() + LONGEST_RETRY_S
        if self._refused:  # The rules may have been mended.
            self._subscribe(self._refused)
            return
        self._checks += 1
        # A receiver's status is retained, and comes at once. Its first reading may take a minute.
        if not counts["readings"] and (not counts["messages"] or self._checks > CHECKS_FOR_A_SCAN):
            service.diagnostics.alarm("reading", NOTHING_READ.format(self._name, ", ".join(self._filters)))
        if service.publisher and service.publisher.is_speaking and self._unechoed:
            if self._has_spoken:
                alarm = NOTHING_PUBLISHED.format(self._name, " and ".join(sorted(self._unechoed)))
                service.diagnostics.alarm("publishing", alarm)
            self._has_spoken = True
            service.publisher.announce()

    def _take(self, topic: str, payload: bytes, retained: bool, came_s: float) -> None:
        topics = self._topics
        service = self._service
        if topic in self._unechoed and not retained:
            self._unechoed.remove(topic)
            if not self._unechoed:
                service.diagnostics.withdraw("publishing")
        if topic in (HOME_ASSISTANT_STATUS, topics.status) or topics.is_own(topic):
            if service.publisher:
                service.publisher.hear(topic, payload.decode(errors="replace"), retained)
        elif pattern := next((each for each in self._more if each.matches(topic)), None):
            with suppress(LocbinError):
                service.intake.take(topic, partial(pattern.parse, topic, payload, retained), came_s)
        else:
            service.intake.take_topic(topic, payload, retained, topics.prefix, came_s)


def why_unreached(name: str, error: BaseException | None) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        way_out = f"Name its authority's certificate with {option('mqtt_ca')}."
        return f"{name} is not trusted: {error.verify_message.rstrip('.')}. {way_out}"
    return f"{name} cannot be reached: {getattr(error, 'strerror', None) or error}."


def why_silent(name: str) -> str:
    return f"{name} does not answer. If it wants TLS, use mqtts://."


def why_refused(name: str, reason: ReasonCode, or_else: str = "") -> str:
    return f"{name} refused the connection: {reason}. Check {USERNAME} and {PASSWORD}{or_else}."


def client_for(account: Account) -> tuple[Client, str, int]:
    """A client that has not connected yet, with the broker's host and port."""
    host, port, secure = _parsed(account.address)
    client = Client(CallbackAPIVersion.VERSION2, f"locbin-{secrets.token_hex(6)}")
    if account.authority is not None and not secure:
        raise LocbinError(f"{option('mqtt_ca')} needs an address that starts with mqtts://.")
    if secure:
        client.tls_set_context(trusting(account.authority))
    if username := os.environ.get(USERNAME) or account.username:
        client.username_pw_set(username, os.environ.get(PASSWORD) or account.password or None)
    client.reconnect_delay_set(1, LONGEST_RETRY_S)
    return client, host, port


def _parsed(address: str) -> tuple[str, int, bool]:
    """No message repeats the address, in case it does hold a password."""
    if "@" in address:
        raise LocbinError(
            f"{option('mqtt')} takes no credentials, as others can read a command line. Set {USERNAME} and "
            f"{PASSWORD}."
        )
    with suppress(ValueError, KeyError):
        parts = urlsplit(address if "://" in address else f"mqtt://{address}")
        usual_port = PORTS[parts.scheme]
        if parts.hostname and parts.path in ("", "/"):
            return parts.hostname, parts.port or usual_port, parts.scheme == "mqtts"
    raise LocbinError(f"{option('mqtt')} is a host, mqtt://HOST:PORT, or mqtts://HOST:PORT for TLS.")


def trusting(authority: FilePath | None) -> ssl.SSLContext:
    """From Python 3.13 the default is strict, and refuses an authority that plain `openssl` has made."""
    try:
        context = ssl.create_default_context(cafile=authority)
    except OSError as error:
        raise LocbinError(f"{authority}: cannot be read as a PEM certificate: {error.strerror}.") from None
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context
