"""A simulated home that answers as Bermuda would: three proxies, four rooms, a phone and keys."""

import json
from collections.abc import Callable
from itertools import count

import numpy as np

from locbin.site.sensors import name_key

# The middle of each room, in metres. The last has no proxy.
ROOMS = {"Kitchen": (2.0, 2.0), "Lounge": (8.0, 2.0), "Bedroom": (8.0, 7.0), "Bathroom": (2.0, 7.0)}
PROXIES = {"Kitchen": (0.5, 1.0), "Lounge": (10.0, 1.0), "Bedroom": (9.5, 8.5)}
PROXY_NAMES = {room: f"{room} proxy" for room in PROXIES}
DEVICES = {"Demo phone": "c2:00:00:00:00:01", "Demo keys": "c2:00:00:00:00:02"}
POLLS_PER_ROOM = 15


class DemoHome:
    """The phone goes from room to room and the keys lie still, but either goes to a room that it teaches."""

    def __init__(self, room_taught_by: Callable[[str], str]) -> None:
        self._room_taught_by = room_taught_by
        self._polls = count(1)
        self._rng = np.random.default_rng(0)

    def __call__(self, _: dict[str, object]) -> bytes:
        stamp = next(self._polls)
        entries = {
            room: {"name": PROXY_NAMES[room], "area_name": room, "_is_scanner": True, "create_sensor": False}
            for room in PROXIES
        }
        rooms = list(ROOMS)[stamp // POLLS_PER_ROOM % len(ROOMS)], "Lounge"
        for (name, address), room in zip(DEVICES.items(), rooms, strict=True):
            taught = name_key(self._room_taught_by(address))
            room = next((other for other in ROOMS if name_key(other) == taught), room)
            adverts = {
                proxy: {"scanner_address": proxy, "stamp": stamp, "rssi": self._level_dbm(room, proxy)}
                for proxy in PROXIES
            }
            entries[address] = {"name": name, "adverts": adverts, "_is_scanner": False, "create_sensor": True}
        return json.dumps({"service_response": entries}).encode()

    def _level_dbm(self, room: str, proxy: str) -> int:
        distance_m = np.hypot(*np.subtract(ROOMS[room], PROXIES[proxy]))
        return round(-58 - 25 * float(np.log10(distance_m)) - 5 * (room != proxy) + self._rng.normal(0, 3))
