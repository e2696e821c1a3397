"""`locbin live` under ESPresense traffic through a real mosquitto, beside a subscriber that only counts.

python benchmarks/live.py [SECONDS] [MESSAGES_PER_SECOND] [DEVICES] [LEARN]

With a LEARN of 1, locbin starts from the plan alone, and learns meanwhile.
"""

import getpass
import json
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from threading import Event

import numpy as np
import pandas as pd
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

import locbin

OFFICE = Path(__file__).parents[1] / "scenarios" / "office.toml"
STEPS = 120
# All devices arrive at once, and a device's first fix waits until most sensors have reported.
ARRIVING_S = 2.0


def walks(folder: Path, devices: int) -> pd.DataFrame:
    """A second's levels a row. Each device walks its own stretch of one long walk."""
    scenario = folder / "walk.toml"
    building = OFFICE.read_text().partition("[targets]")[0]
    scenario.write_text(f'{building}[targets]\nmode = "walk"\ncount = 1\nframes = {devices * STEPS}')
    survey, _, readings, _ = locbin.simulate(scenario, folder)
    locbin.train(survey, plan=scenario).save(folder / "model.locbin")
    return pd.read_csv(readings).drop(columns=["frame", "time"]).ffill().bfill()


def start(stack: ExitStack, *command: object) -> subprocess.Popen[str]:
    words = list(map(str, command))
    process = stack.enter_context(
        subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True)
    )
    stack.callback(process.terminate)
    return process


def start_broker(stack: ExitStack, folder: Path) -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    config = folder / "mosquitto.conf"
    config.write_text(f"user {getpass.getuser()}\nlistener {port} 127.0.0.1\nallow_anonymous true\n")
    start(stack, shutil.which("mosquitto") or "/usr/sbin/mosquitto", "-c", config)
    time.sleep(1)
    return int(port)


def subscriber(port: int, topic: str, take: Callable[[str, bytes], None]) -> Client:
    client = Client(CallbackAPIVersion.VERSION2)
    ready = Event()
    client.on_message = lambda _, __, message: take(message.topic, bytes(message.payload))
    client.on_subscribe = lambda *_: ready.set()
    client.connect("127.0.0.1", port)
    client.subscribe(topic)
    client.loop_start()
    ready.wait(10)
    return client


def report(name: str, sent: dict[str, list[float]], answered: dict[str, list[float]]) -> None:
    """A device's messages are answered in order, so the nth answer is that of its nth message."""
    pairs = [pair for tag in sent for pair in zip(sent[tag], answered[tag], strict=False)]
    begun_s, ended_s = np.array(pairs).T
    behind_s = ended_s - begun_s
    total = sum(map(len, sent.values()))
    median, high, worst = np.percentile(behind_s, [50, 99, 100])
    later = behind_s[begun_s > begun_s.min() + ARRIVING_S].max()
    print(
        f"{name}: {total - len(behind_s)} of {total:,} lost; "
        f"behind by {median:.2f} s (median), {high:.2f} s (99%), {worst:.2f} s (worst), "
        f"{later:.2f} s (worst after the first {ARRIVING_S:g} s)"
    )


def main(seconds: int = 60, rate: int = 1_000, devices: int = 50, learn: int = 0) -> None:
    sent, delivered, fixed = (defaultdict[str, list[float]](list) for _ in range(3))

    def take_reading(topic: str, _: bytes) -> None:
        delivered[topic.split("/")[2]].append(time.monotonic())

    def take_fix(_: str, payload: bytes) -> None:
        fix = json.loads(payload)
        fixed[fix["target"]] += [time.monotonic()] * fix["reports"]

    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        table = walks(folder, devices)
        port = start_broker(stack, folder)
        nodes = list(table)
        level_dbm = table.to_numpy()
        flags = [
            "--model",
            folder / "model.locbin",
            "--mqtt",
            f"127.0.0.1:{port}",
            "--port",
            0,
            "--device",
            "*",
            "--log",
            folder / "log.csv",
        ]
        if learn:
            (folder / "model.locbin").unlink()
            flags += ["--plan", OFFICE, "--learn"]
        live = start(stack, sys.executable, "-m", "locbin", "live", *flags)
        if not (live.stdout and live.stdout.readline()):
            sys.exit("locbin live did not start")
        sender = subscriber(port, "locbin/devices/+", take_fix)
        peer = subscriber(port, "espresense/devices/+/+", take_reading)
        begun = time.monotonic()
        for i in range(seconds * rate):
            if begun + i / rate > time.monotonic():
                time.sleep(0.002)
            device = i % devices
            node = i // devices % len(nodes)
            tag = f"tag-{device}"
            rssi = level_dbm[device * STEPS + i // rate % STEPS, node]
            payload = json.dumps({"mac": f"{device:012x}", "id": tag, "rssi": rssi, "rxAdj": 0, "int": 100})
            sent[tag].append(time.monotonic())
            sender.publish(f"espresense/devices/{tag}/{nodes[node]}", payload)
        pace = seconds * rate / (time.monotonic() - begun)
        print(f"{pace:,.0f} messages a second from {devices} devices for {seconds} s")
        time.sleep(3)
        for client in (sender, peer):
            client.disconnect()
    report("a bare subscriber", sent, delivered)
    report("locbin, from a message to its published fix", sent, fixed)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
