"""An MQTT client that takes readings in by the block.

paho makes four system calls and several objects for each message, which cost more than using it. So readings,
which come at QoS 0 and need no answer, are cut from the stream here (MQTT 3.1.1, sections 2.2 and 3.3).
Every other packet goes on to paho.
"""

import socket
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from paho.mqtt.client import Client

BLOCK_BYTES = 2**20
# Messages gather for this long, so that the locating is not interrupted for each one.
GATHER_S = 0.01
# The first byte of a PUBLISH packet at QoS 0 that was not retained.
FRESH_PUBLICATION = 0x30

Take = Callable[[bytes, bytes], None]


class ReadAheadSocket:
    """It stands in for a socket, with TLS or without. `take` gets each fresh topic and payload."""

    def __init__(self, inner: socket.socket, take: Take) -> None:
        self._inner = inner
        self._take = take
        self._data = bytearray()
        self._passing = 0

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    def recv(self, size: int) -> bytes:
        if not self.pending() and not self._read_block():
            return b""
        self._passing = self._passing or self._take_publications()
        if not self._passing:
            raise BlockingIOError
        passed = bytes(self._data[: min(size, self._passing)])
        del self._data[: len(passed)]
        self._passing -= len(passed)
        return passed

    def pending(self) -> int:
        """The size of a packet that waits here. TLS holds none back, as its records are under a block."""
        return self._passing or _extent(self._data)[1]

    def _read_block(self) -> bool:
        """All that has come, which over TLS takes a call for each record. False once the broker hangs up."""
        time.sleep(GATHER_S)
        block = bytearray(self._inner.recv(BLOCK_BYTES))
        with suppress(OSError):  # There is no more yet, or the next read fails too.
            while len(block) < BLOCK_BYTES:
                more = self._inner.recv(BLOCK_BYTES)
                if not more:
                    break
                block += more
        self._data += block
        return bool(block)

    def _take_publications(self) -> int:
        """Returns the size of the whole packet of another kind that follows them, or 0."""
        data = self._data
        while True:
            start, end = _extent(data)
            if not end or data[0] != FRESH_PUBLICATION:
                return end
            body = bytes(data[start:end])
            del data[:end]
            topic_end = 2 + int.from_bytes(body[:2])
            self._take(body[2:topic_end], body[topic_end:])


class ReadAheadClient(Client):
    """Set `on_fresh` before connecting. `on_message` then gets only what the broker had retained."""

    on_fresh: Take | None = None

    def _create_socket(self) -> Any:
        inner: Any = super()._create_socket()
        return ReadAheadSocket(inner, self.on_fresh) if self.on_fresh else inner


def _extent(data: bytearray) -> tuple[int, int]:
    """Where the first packet's body starts and ends, or zeros until it is whole."""
    length = 0
    for i, byte in enumerate(data[1:5]):
        length |= (byte & 0x7F) << (7 * i)
        # A fourth byte must be the last. If it says otherwise, paho finds the fault.
        if byte < 0x80 or i == 3:
            start = i + 2
            return (start, start + length) if start + length <= len(data) else (0, 0)
    return 0, 0
