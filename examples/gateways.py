"""From gateways to a history: seven simulated Minew gateways upload the last four hours of six tags.

It leaves site.db in the current folder. With real gateways, run `locbin live` with the same plan and history.
"""

import time
import tomllib
from datetime import UTC, datetime
from pathlib import Path

import httpx
import numpy as np
import shapely

import locbin

PLAN = Path(__file__).with_name("care-home.toml")
MINUTES = 240

site = tomllib.loads(PLAN.read_text())
rooms = [shapely.box(*room["rectangle"]) for room in site["rooms"]]
rng = np.random.default_rng(0)
now = time.time()


def stamp(seconds):
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="seconds")


def entries_of(tag):
    """Yield each gateway's number with an entry, once a minute. The tag is moved about once an hour."""
    for minute in range(MINUTES):
        if minute == 0 or rng.random() < 1 / 60:
            west, south, east, north = rng.choice(rooms).buffer(-0.9).bounds
            spot = rng.uniform(west, east), rng.uniform(south, north)
        heard = stamp(now - 60 * (MINUTES + 1 - minute))
        for number, gateway in enumerate(site["sensors"]):
            path = shapely.LineString([spot, (gateway["x"], gateway["y"])])
            walls = shapely.intersects(rooms, path).sum() - 1
            rssi = round(-59 - 20 * np.log10(np.hypot(path.length, 1.4)) - 8 * walls + rng.normal(0, 2))
            if rssi > -100:
                yield number, {"type": "iBeacon", "mac": tag.upper(), "rssi": rssi, "timestamp": heard}


uploads = [[] for _ in site["sensors"]]
for device in site["devices"]:
    for number, entry in entries_of(device["id"]):
        uploads[number].append(entry)

with locbin.serve(plan=PLAN, history="site.db", port=0) as session:
    for gateway, entries in zip(site["sensors"], uploads, strict=True):
        own = {"type": "Gateway", "mac": gateway["alias"].replace(":", ""), "timestamp": stamp(time.time())}
        httpx.post(
            f"{session.url}api/gateway", json=[own, *entries], timeout=90, trust_env=False
        ).raise_for_status()

print(f"site.db has what {len(uploads)} gateways heard in {sum(map(len, uploads)):,} readings.")
