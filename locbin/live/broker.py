"""The connection to an MQTT broker. Once made, it is made again for as long as it takes."""

import os
import secrets
import ssl
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from threading import Event, Lock
from typing import Any
from urllib.parse import urlsplit

from paho.mqtt.client import Client, MQTTMessage, topic_matches_sub
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from locbin._common.errors import LocbinError, some_of
from locbin._common.feedback import log
from locbin._common.options import option
from locbin.formats.files import FilePath
from locbin.formats.wire.topics import HOME_ASSISTANT_STATUS, Topics
from locbin.live.intake import Intake
from locbin.live.publisher import Publisher
from locbin.live.read_ahead import ReadAheadClient
from locbin.live.run import Subscription

USERNAME = "LOCBIN_MQTT_USERNAME"
PASSWORD = "LOCBIN_MQTT_PASSWORD"
PORTS = {"mqtt": 1883, "mqtts": 8883}
KEEPALIVE_S = 20
FIRST_ANSWER_S = 10
LONGEST_RETRY_S = 8


@dataclass(frozen=True)
class Account:
    """Where the broker is, and who locbin is to it. The environment's credentials come before these."""

    address: str
    authority: FilePath | None = None
    waits: bool = False
    username: str = field(default="", repr=False)
    password: str = field(default="", repr=False)


class Broker:
    """Each connection first hands the `publisher` what the broker has retained, and then lets it speak.

    `receivers` are the filters of the topics on which the site's receivers publish.
    """

    def __init__(
        self,
        account: Account,
        topics: Topics,
        intake: Intake,
        more: Sequence[Subscription],
        receivers: Sequence[str],
    ) -> None:
        self._receivers = receivers
        self.publisher: Publisher | None = None
        self._more = more
        self._lock = Lock()
        # By the id of each request to subscribe, its filters; and those that were refused.
        self._asked: dict[int | None, list[str]] = {}
        self._refused: list[str] = []
        self._topics = topics
        self._intake = intake
        self._waits = account.waits
        self._client, self._host, self._port = client_for(account)
        self._name = f"the broker at {self._host}:{self._port}"
        client = self._client
        self._answered = Event()
        self._refusal = ""
        client.on_connect = self._on_connect
        client.on_subscribe = self._on_subscribe
        client.on_disconnect = self._on_disconnect
        client.on_message = self._on_message
        client.on_unsubscribe = self._on_unsubscribe
        client.on_connect_fail = self._on_connect_fail
        client.on_fresh = self._on_fresh

    def publish(self, topic: str, payload: str, retain: bool = False) -> None:
        """At QoS 0: nothing piles up while the broker is away, and a late fix is of no use."""
        self._client.publish(topic, payload, retain=retain)

    @contextmanager
    def connected(self) -> Iterator[None]:
        client = self._client
        if self.publisher:
            client.will_set(self._topics.status, "offline", retain=True)
        is_reached = self._reach()
        client.loop_start()
        try:
            if is_reached and (not self._answered.wait(FIRST_ANSWER_S) or self._refusal):
                self._give_up(self._refusal or why_silent(self._name))
            yield
        finally:
            client.on_disconnect = None
            if self.publisher:
                self.publisher.fall_silent()
                self.publish(self._topics.status, "offline", retain=True)
            client.disconnect()
            client.loop_stop()

    def _reach(self) -> bool:
        try:
            self._client.connect(self._host, self._port, KEEPALIVE_S)
        except ssl.SSLCertVerificationError as error:
            raise LocbinError(why_unreached(self._name, error)) from None
        except (OSError, ValueError) as error:
            self._give_up(
                why_unreached(self._name, error), f" To wait for it, pass {option('wait_for_broker', True)}."
            )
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

    def _on_connect(self, client: Client, _: Any, __: Any, reason: ReasonCode, ___: Any) -> None:
        if reason.is_failure:
            of_the_config = f", or the username and password in {option('config')}"
            self._refuse(why_refused(self._name, reason, of_the_config))
            return
        topics = self._topics
        wanted = [*self._receivers, f"{topics.prefix}/levels/#", *(each for each, _ in self._more)]
        self._subscribe([*wanted, HOME_ASSISTANT_STATUS, topics.status, *topics.retained])

    def _on_connect_fail(self, *_: Any) -> None:
        """paho calls this while it handles the error, and passes none."""
        self._refuse(why_unreached(self._name, sys.exception()))

    def _subscribe(self, filters: list[str]) -> None:
        with self._lock:
            self._asked[self._client.subscribe([(each, 0) for each in filters])[1]] = filters

    def keep_asking(self, stop: Event) -> None:
        """For what was refused, since the broker's rules may have been mended."""
        while not stop.wait(LONGEST_RETRY_S):
            if self._refused and self._client.is_connected():
                self._subscribe(self._refused)

    def _on_subscribe(self, client: Client, _: Any, request: int, reasons: list[ReasonCode], __: Any) -> None:
        with self._lock:
            filters = self._asked.pop(request, [])
        is_retry = filters == self._refused
        self._refused = [each for each, reason in zip(filters, reasons, strict=False) if reason.is_failure]
        if self._refused == filters and not is_retry:
            self._refuse(f"{self._name} lets this user subscribe to nothing.")
        elif self._refused != filters:
            # The answer to this queues behind the retained messages, and so marks their end.
            client.unsubscribe(self._topics.retained)

    def _on_unsubscribe(self, *_: Any) -> None:
        refusal = None
        if self._refused:
            refusal = (
                f"Asking again, since {self._name} does not let this user read {some_of(self._refused)}."
            )
        else:
            log.info("Listening to %s.", self._name)
        self._intake.diagnostics.alarm("broker", refusal)
        if self.publisher:
            self.publisher.resume()
        self._answered.set()

    def _refuse(self, cause: str) -> None:
        if self._answered.is_set() and not self._refusal:
            self._intake.diagnostics.alarm("broker", f"Trying again, since {cause}")
        else:
            self._refusal = cause
            self._answered.set()

    def _on_disconnect(self, *_: Any) -> None:
        if self.publisher:
            self.publisher.fall_silent()
        if not self._answered.is_set():
            self._refuse(f"{self._name} hung up. If it wants TLS, use mqtts://.")
        elif not self._refusal and not self._intake.diagnostics.is_raised("broker"):
            self._intake.diagnostics.alarm("broker", f"Lost {self._name}. Trying again.")

    def _on_message(self, _: Client, __: Any, message: MQTTMessage) -> None:
        with suppress(UnicodeError):
            self._take(message.topic, bytes(message.payload), message.retain)

    def _on_fresh(self, topic: bytes, payload: bytes) -> None:
        self._take(topic.decode(errors="replace"), payload, retained=False)

    def _take(self, topic: str, payload: bytes, retained: bool) -> None:
        if topic == HOME_ASSISTANT_STATUS:
            if payload == b"online" and self.publisher:
                self.publisher.announce()
        elif topic == self._topics.status:
            if self.publisher:
                self.publisher.correct(payload.decode(errors="replace"))
        elif retained and any(topic_matches_sub(own, topic) for own in self._topics.retained):
            if self.publisher:
                self.publisher.recall(topic, payload.decode(errors="replace"))
        elif not (self._more and self._takes_more(topic, payload, retained)):
            self._intake.take_topic(topic, payload, retained, self._topics.prefix)

    def _takes_more(self, topic: str, payload: bytes, retained: bool) -> bool:
        """A broad pattern also matches what locbin itself publishes, which is no reading."""
        if self._topics.is_own(topic):
            return True
        return not retained and any(take(topic, payload) for _, take in self._more)


def why_unreached(name: str, error: BaseException | None) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        way_out = f"Name its authority's certificate with {option('mqtt_ca')}."
        return f"{name} is not trusted: {error.verify_message.rstrip('.')}. {way_out}"
    return f"{name} cannot be reached: {getattr(error, 'strerror', None) or error}."


def why_silent(name: str) -> str:
    return f"{name} does not answer. If it wants TLS, use mqtts://."


def why_refused(name: str, reason: ReasonCode, or_else: str = "") -> str:
    return f"{name} refused the connection: {reason}. Check {USERNAME} and {PASSWORD}{or_else}."


def client_for(account: Account) -> tuple[ReadAheadClient, str, int]:
    """A client that has not connected yet, with the broker's host and port."""
    host, port, secure = _parsed(account.address)
    client = ReadAheadClient(CallbackAPIVersion.VERSION2, f"locbin-{secrets.token_hex(6)}")
    if account.authority is not None and not secure:
        raise LocbinError(f"{option('mqtt_ca')} needs an address that starts with mqtts://.")
    if secure:
        client.tls_set_context(_trusting(account.authority))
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


def _trusting(authority: FilePath | None) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=authority)
    except OSError as error:
        raise LocbinError(f"{authority}: cannot be read as a PEM certificate: {error.strerror}.") from None
