"""Sending one receiver's levels to the broker that `live` listens to."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from queue import Empty, SimpleQueue
from typing import Any

from paho.mqtt.client import Client
from paho.mqtt.reasoncodes import ReasonCode

from locbin._common.errors import LocbinError
from locbin._common.feedback import log
from locbin.formats.files import FilePath
from locbin.formats.wire.topics import Topics
from locbin.live.broker import (
    FIRST_ANSWER_S,
    KEEPALIVE_S,
    Account,
    client_for,
    why_refused,
    why_silent,
    why_unreached,
)


@contextmanager
def sending(
    sensor: str, unit: str, address: str, authority: FilePath | None, prefix: str
) -> Iterator[Callable[[float | None], bool]]:
    """A function that sends a level, and says whether it went. None is kept while the broker is away."""
    topic = f"{Topics(prefix).prefix}/levels"
    (client, host, port) = client_for(Account(address, authority))
    name = f"the broker at {host}:{port}"
    answers = SimpleQueue[ReasonCode]()
    client.on_connect = lambda _, __, ___, reason, ____: answers.put(reason)

    def tell(_: Client, __: Any, ___: Any, reason: ReasonCode, ____: Any) -> None:
        log.warning(
            "%s",
            f"Trying again, since {name} said: {reason}." if reason.is_failure else f"Found {name} again.",
        )

    def send(level_db: float | None) -> bool:
        level = None if level_db is None else f"{level_db:.2f} {unit}"
        return not client.publish(topic, json.dumps({"sensor": sensor, "rssi": level})).rc

    try:
        client.connect(host, port, KEEPALIVE_S)
    except (OSError, ValueError) as error:
        raise LocbinError(why_unreached(name, error)) from None
    client.loop_start()
    try:
        try:
            answer = answers.get(timeout=FIRST_ANSWER_S)
        except Empty:
            raise LocbinError(why_silent(name)) from None
        if answer.is_failure:
            raise LocbinError(why_refused(name, answer))
        client.on_connect = tell
        client.on_disconnect = lambda *_: log.warning("Lost %s. Trying again.", name)
        log.info("Sending the levels of %s to %s. Ctrl-C stops.", sensor, name)
        yield send
    finally:
        client.on_disconnect = None
        client.disconnect()
        client.loop_stop()
