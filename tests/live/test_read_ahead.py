"""Cutting readings from the broker's stream, however the network has split it."""

import pytest

from locbin.live import read_ahead

PINGRESP = b"\xd0\x00"


def publication(topic, payload, retained=False):
    body = len(topic).to_bytes(2) + topic + payload
    length = bytes([len(body)]) if len(body) < 128 else bytes([len(body) % 128 + 128, len(body) // 128])
    return bytes([0x30 + retained]) + length + body


class Wire:
    """Each piece comes after a pause, and then the broker hangs up."""

    def __init__(self, pieces):
        self.events = [event for piece in pieces for event in (piece, None)]

    def recv(self, _size):
        event = self.events.pop(0) if self.events else b""
        if event is None:
            raise BlockingIOError
        return event


@pytest.mark.parametrize("piece", [1, 2, 3, 7, 130, 10_000])
def test_readings_are_taken_in_order_and_other_packets_pass_whole(piece, monkeypatch):
    monkeypatch.setattr(read_ahead, "GATHER_S", 0)
    kept = publication(b"a/b", b"old", retained=True)
    packets = [
        publication(b"a", b"-70"),
        kept,
        publication(b"b", b"x" * 300),
        PINGRESP,
        publication(b"c", b""),
    ]
    stream = b"".join(packets)
    events = []
    wire = Wire([stream[i : i + piece] for i in range(0, len(stream), piece)])
    connection = read_ahead.ReadAheadSocket(wire, lambda *message: events.append(message))
    while b"" not in events:
        try:
            events.append(connection.recv(1))
        except BlockingIOError:
            assert not connection.pending()
    passed = [[bytes([byte]) for byte in packet] for packet in (kept, PINGRESP)]
    assert events == [(b"a", b"-70"), *passed[0], (b"b", b"x" * 300), *passed[1], (b"c", b""), b""]
