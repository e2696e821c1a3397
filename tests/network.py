"""Clients and a real broker for the tests, all on loopback."""

import getpass
import json
import os
import shutil
import signal
import socket
import subprocess
from contextlib import contextmanager, suppress
from http.client import HTTPConnection, HTTPSConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from tempfile import mkdtemp
from threading import Event, Thread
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


class Postgres:
    """A server of the test's own. It refuses to run as root, so it then runs as nobody."""

    def __init__(self):
        programs = sorted(Path("/usr/lib/postgresql").glob("*/bin/pg_ctl"))
        self._control = installed(str(programs[-1]) if programs else "pg_ctl")
        self._user = {"user": "nobody"} if os.geteuid() == 0 else {}
        self._port = free_port()
        self.url = f"postgresql://locbin@127.0.0.1:{self._port}/postgres"

    def __enter__(self):
        self._folder = mkdtemp()
        if self._user:
            shutil.chown(self._folder, "nobody")
        self._run("initdb", "-o", "--auth=trust --username=locbin --encoding=UTF8 --no-sync")
        self.start()
        return self

    def __exit__(self, *_):
        with suppress(subprocess.CalledProcessError):
            self.stop()
        shutil.rmtree(self._folder)

    def start(self):
        options = f"-p {self._port} -c listen_addresses=127.0.0.1 -c unix_socket_directories='' -c fsync=off"
        self._run("start", "-w", "-l", f"{self._folder}/log", "-o", options)

    def stop(self):
        self._run("stop", "-w", "-m", "fast")

    def _run(self, *words):
        command = [self._control, "-D", f"{self._folder}/data", *words]
        subprocess.run(command, check=True, cwd="/", stdout=subprocess.DEVNULL, **self._user)


class Webhook(ThreadingHTTPServer):
    """It keeps each event that it has answered with 200. Unless it `is_free`, its answers wait."""

    daemon_threads = True

    def __init__(self):
        self.events = []
        self.status = 200
        self.tries = 0
        self.is_free = Event()
        self.is_free.set()
        hook = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                event = json.loads(self.rfile.read(int(self.headers["content-length"])))
                hook.tries += 1
                hook.authorization = self.headers["authorization"]
                hook.is_free.wait()
                status = hook.status
                hook.events += [event] * (status == 200)
                self.send_response(status)
                self.end_headers()

            def log_message(self, *_):
                pass

        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/secret-path"
        Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def __exit__(self, *_):
        self.is_free.set()
        self.shutdown()
        self.server_close()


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
