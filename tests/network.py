"""Clients and a real broker for the tests, all on loopback."""

import getpass
import json
import signal
import socket
import subprocess
from contextlib import contextmanager
from http.client import HTTPConnection, HTTPSConnection
from pathlib import Path
from threading import Event
from urllib.parse import urlsplit

from conftest import installed, wait_until
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion


def request(url, path, body=None, headers=None, tls=None):
    """The status, and the body: parsed, if it is JSON. With a body, the request is a POST."""
    parts = urlsplit(url)
    address = parts.netloc
    # A session's address has its token as a path, and a printed link has it as a query.
    path = parts.path.rstrip("/") + path + f"?{parts.query}" * bool(parts.query)
    connection = (
        HTTPSConnection(address, timeout=30, context=tls) if tls else HTTPConnection(address, timeout=30)
    )
    data = json.dumps(body).encode() if isinstance(body, dict | list) else body
    try:
        connection.request("GET" if body is None else "POST", path, data, headers or {})
        answer = connection.getresponse()
        text = answer.read().decode()
        return answer.status, json.loads(text) if "json" in answer.getheader("content-type", "") else text
    finally:
        connection.close()


def cells_shown(session):
    return sorted(target["cell"] for target in session.state()["targets"])


def counts(session):
    return session.state()["input"]["counts"]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class Mosquitto:
    def __init__(self, *settings):
        self.port = free_port()
        self._program = installed("mosquitto")
        self.address = f"127.0.0.1:{self.port}"
        self._clients = []
        self._account = (None, None)
        lines = [
            f"user {getpass.getuser()}",
            f"listener {self.port} 127.0.0.1",
            "allow_anonymous true",
            *settings,
        ]
        self._config = Path(f"mosquitto-{self.port}.conf")
        self._config.write_text("\n".join(lines) + "\n")

    @classmethod
    def for_user(cls, name, password):
        subprocess.run([installed("mosquitto_passwd"), "-c", "-b", "users", name, password], check=True)
        broker = cls("allow_anonymous false", f"password_file {Path('users').resolve()}")
        broker._account = name, password
        return broker

    def __enter__(self):
        self._process = subprocess.Popen([self._program, "-c", self._config], stderr=subprocess.DEVNULL)
        wait_until(self._accepts, 20)
        return self

    def __exit__(self, *_):
        while self._clients:
            self._clients.pop().close()
        self._process.kill()
        self._process.wait()

    def reload(self):
        self._process.send_signal(signal.SIGHUP)

    @contextmanager
    def hanging(self):
        self._process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self._process.send_signal(signal.SIGCONT)

    def client(self, *topics):
        self._clients.append(Listener(self.port, topics, self._account))
        return self._clients[-1]

    def _accepts(self):
        assert self._process.poll() is None, "mosquitto did not start"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0


class Listener:
    """`latest` holds the last payload of each topic."""

    def __init__(self, port, topics, account):
        self.latest = {}
        self.payloads = set()
        ready = Event()
        client = Client(CallbackAPIVersion.VERSION2)
        self._client = client
        client.on_connect = lambda *_: client.subscribe([(topic, 0) for topic in (*topics, "unused")])
        client.on_subscribe = lambda *_: ready.set()
        client.on_message = self._take
        client.username_pw_set(*account)
        client.connect("127.0.0.1", port)
        client.loop_start()
        assert ready.wait(20)

    def _take(self, _, __, message):
        self.payloads.add(message.payload.decode())
        self.latest[message.topic] = message.payload.decode()

    def publish(self, topic, payload, retain=False):
        text = json.dumps(payload) if isinstance(payload, dict) else payload
        self._client.publish(topic, text, qos=1, retain=retain).wait_for_publish(20)

    def sees(self, topic, payload):
        wait_until(lambda: self.latest.get(topic) == payload)

    def close(self):
        self._client.disconnect()
        self._client.loop_stop()
