"""The connection to an MQTT broker. Once made, it is made again for as long as it takes."""

import os
import secrets
import ssl
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from threading import Event
from typing import Any
from urllib.parse import urlsplit

from paho.mqtt.client import Client, MQTTMessage, topic_matches_sub
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from locbin._errors import LocbinError
from locbin._feedback import log
from locbin._options import option
from locbin.formats.files import FilePath
from locbin.formats.wire.messages import RECEIVERS_TOPICS
from locbin.formats.wire.topics import HOME_ASSISTANT_STATUS, Topics
from locbin.live.intake import Intake
from locbin.live.publisher import Publisher
from locbin.live.read_ahead import ReadAheadClient

USERNAME, PASSWORD = "LOCBIN_MQTT_USERNAME", "LOCBIN_MQTT_PASSWORD"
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
    """Each connection first hands the `publisher` what the broker has retained, and then lets it speak."""

    def __init__(self, account: Account, topics: Topics, intake: Intake) -> None:
        self.publisher: Publisher | None = None
        self._topics, self._intake, self._waits = topics, intake, account.waits
        self._client, self._host, self._port = client_for(account)
        self._name, client = f"the broker at {self._host}:{self._port}", self._client
        self._answered, self._refusal = Event(), ""
        client.on_connect, client.on_subscribe = self._on_connect, self._on_subscribe
        client.on_disconnect, client.on_message = self._on_disconnect, self._on_message
        client.on_unsubscribe = self._on_unsubscribe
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
                silence = f"{self._name} does not answer. If it wants TLS, use mqtts://."
                self._give_up(self._refusal or silence)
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
            raise LocbinError(
                f"{self._name} is not trusted: {error.verify_message.rstrip('.')}. Name its authority's "
                f"certificate with {option('mqtt_ca')}."
            ) from None
        except (OSError, ValueError) as error:
            cause = f"{self._name} cannot be reached: {getattr(error, 'strerror', None) or error}."
            self._give_up(cause, f" To wait for it, pass {option('wait_for_broker', True)}.")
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
            whose = f"Check {USERNAME} and {PASSWORD}, or the username and password in {option('config')}."
            self._refuse(f"{self._name} refused the connection: {reason}. {whose}")
            return
        wanted = [*RECEIVERS_TOPICS, f"{self._topics.prefix}/levels/#", HOME_ASSISTANT_STATUS]
        client.subscribe([(topic, 0) for topic in wanted + self._topics.retained])

    def _on_subscribe(self, client: Client, _: Any, __: int, reasons: list[ReasonCode], ___: Any) -> None:
        if all(reason.is_failure for reason in reasons):
            self._refuse(f"{self._name} lets this user subscribe to nothing.")
        else:
            # The answer to this queues behind the retained messages, and so marks their end.
            client.unsubscribe(self._topics.retained)

    def _on_unsubscribe(self, *_: Any) -> None:
        log.info("Listening to %s.", self._name)
        self._intake.diagnostics.alarm("broker", None)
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
        elif retained and any(topic_matches_sub(own, topic) for own in self._topics.retained):
            if self.publisher:
                self.publisher.recall(topic, payload.decode(errors="replace"))
        else:
            self._intake.take_topic(topic, payload, retained, self._topics.prefix)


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
