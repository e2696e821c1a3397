"""The connection to an MQTT broker. Once made, it is made again for as long as it takes."""

import os
import secrets
import ssl
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from queue import Empty, SimpleQueue
from typing import Any
from urllib.parse import urlsplit

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from locbin._common.errors import LocbinError
from locbin._common.options import option
from locbin.formats.files import FilePath
from locbin.network.http import trusting

USERNAME = "LOCBIN_MQTT_USERNAME"
PASSWORD = "LOCBIN_MQTT_PASSWORD"
PORTS = {"mqtt": 1883, "mqtts": 8883}
KEEPALIVE_S = 20
FIRST_ANSWER_S = 10
LONGEST_RETRY_S = 8


class UnreachedError(LocbinError):
    """Nothing listens at the broker's address."""


class UntrustedError(LocbinError):
    """The broker's certificate is not trusted, which waiting does not mend."""


@dataclass(frozen=True)
class Account:
    """Where the broker is, and who locbin is to it. The environment's credentials come before these."""

    address: str
    authority: FilePath | None = None
    username: str = field(default="", repr=False)
    password: str = field(default="", repr=False)


class Connection:
    """Its owner sets the callbacks, which run in paho's thread, and then opens it.

    `on_connect` follows each handshake, and must lead to `confirm` or `refuse`. `on_trouble` is told why a
    connection was lost or could not be made again. `will` is a topic that turns "offline" with locbin.
    """

    def __init__(self, account: Account) -> None:
        self.on_connect: Callable[[], None] = self.confirm
        self.on_trouble: Callable[[str], None] = lambda trouble: None
        self.will = ""
        self.retains = True
        self._host, self._port, is_secure = _parsed(account.address)
        self.name = f"the broker at {self._host}:{self._port}"
        self.client = Client(CallbackAPIVersion.VERSION2, f"locbin-{secrets.token_hex(6)}")
        if is_secure:
            self.client.tls_set_context(trusting(account.authority))
        elif account.authority is not None:
            raise LocbinError(f"{option('mqtt_ca')} needs an address that starts with mqtts://.")
        if username := os.environ.get(USERNAME) or account.username:
            self.client.username_pw_set(username, os.environ.get(PASSWORD) or account.password or None)
        self._other_credentials = f", or the username and password in {option('config')}" * bool(
            account.username
        )
        self._first_answer: SimpleQueue[LocbinError | None] | None = SimpleQueue()
        self._has_shaken_hands = False
        self._is_up = False
        self._trouble = ""

    def open(self) -> None:
        """Return once the connection is confirmed. After an error too, it keeps trying until it is closed."""
        client = self.client
        client.on_connect = self._on_handshake
        client.on_connect_fail = self._on_failure
        client.on_disconnect = self._on_disconnect
        client.reconnect_delay_set(1, LONGEST_RETRY_S)
        self._set_will()
        client.connect_async(self._host, self._port, KEEPALIVE_S)
        client.loop_start()
        error: LocbinError | None = LocbinError(
            f"{self.name} does not answer. If it wants TLS, use mqtts://."
        )
        with suppress(Empty):
            error = self._first_answer.get(timeout=FIRST_ANSWER_S) if self._first_answer else None
        self._first_answer = None
        if error:
            raise error

    def close(self) -> None:
        self.client.on_disconnect = None
        self.client.disconnect()
        self.client.loop_stop()

    def publish(self, topic: str, payload: str, retain: bool = False) -> bool:
        """Return whether the message went. At QoS 0, nothing piles up while the broker is away."""
        return not self.client.publish(topic, payload, retain=retain and self.retains).rc

    def confirm(self) -> None:
        self._is_up = True
        self._trouble = ""
        if first_answer := self._first_answer:
            first_answer.put(None)

    def refuse(self, cause: str, kind: type[LocbinError] = LocbinError) -> None:
        if first_answer := self._first_answer:
            first_answer.put(kind(f"{self.name} {cause}"))
        else:
            self._tell(f"Trying again, since {self.name} {cause}")

    def _tell(self, trouble: str) -> None:
        if trouble != self._trouble:
            self._trouble = trouble
            self.on_trouble(trouble)

    def _set_will(self) -> None:
        if self.will:
            self.client.will_set(self.will, "offline", retain=self.retains)

    def _on_handshake(self, _: Client, __: Any, ___: Any, reason: ReasonCode, ____: Any) -> None:
        self._has_shaken_hands = True
        if reason.is_failure:
            self.refuse(
                f"refused the connection: {reason}. Check {USERNAME} and {PASSWORD}{self._other_credentials}."
            )
        else:
            self.on_connect()

    def _on_failure(self, *_: Any) -> None:
        error = sys.exception()  # paho calls this while it handles the error, and passes none.
        if isinstance(error, ssl.SSLCertVerificationError):
            way_out = f"Name its authority's certificate with {option('mqtt_ca')}."
            self.refuse(f"is not trusted: {error.verify_message.rstrip('.')}. {way_out}", UntrustedError)
        else:
            self.refuse(f"cannot be reached: {getattr(error, 'strerror', None) or error}.", UnreachedError)

    def _on_disconnect(self, *_: Any) -> None:
        if not self._has_shaken_hands:  # A broker that retains nothing hangs up on a will that is retained.
            self.retains = not self.retains
            self._set_will()
            if self.retains:
                self.refuse("hung up. If it wants TLS, use mqtts://.")
        elif self._is_up:
            self._is_up = False
            self._tell(f"Lost {self.name}. Trying again.")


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
        if parts.hostname and parts.hostname.encode("idna") and parts.path in ("", "/"):
            return parts.hostname, parts.port or usual_port, parts.scheme == "mqtts"
    raise LocbinError(f"{option('mqtt')} must be a host, mqtt://HOST:PORT, or mqtts://HOST:PORT for TLS.")
