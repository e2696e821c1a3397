"""The listening socket, and the web server on it."""

import errno
import socket
import ssl
from collections.abc import Callable
from threading import Event, Thread

import uvicorn
from starlette.types import ASGIApp

from locbin._common.errors import LocbinError
from locbin._common.options import option
from locbin.formats.files import FilePath
from locbin.network.access import access_for, is_loopback

MOST_CONNECTIONS = 500


class Server:
    """Takes its port at once, so that a mistake shows before any slow work."""

    def __init__(
        self, host: str, port: int, cert: FilePath | None, key: FilePath | None, is_demo: bool
    ) -> None:
        self.access = access_for(is_loopback(host), is_demo)
        self._cert = cert
        self._key = key
        _check_certificate(cert, key)
        try:
            self._socket = socket.create_server(
                (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET
            )
        except (OSError, OverflowError, TypeError) as error:
            if getattr(error, "errno", None) == errno.EADDRINUSE:
                cause = f"it is in use. Choose another {option('port')}"
            else:
                cause = str(getattr(error, "strerror", error)).partition(" (")[0].rstrip(".")
                cause += f". Choose another {option('host')} or {option('port')}"
            raise LocbinError(f"cannot listen on {host} at port {port}: {cause}.") from None
        # Each connection inherits this. Without it, an answer on one that is kept open waits for 40 ms.
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        name = socket.gethostname() if host in ("", "0.0.0.0", "::") else f"[{host}]" if ":" in host else host
        self.url = f"{'https' if cert else 'http'}://{name}:{self._socket.getsockname()[1]}/"

    def runner(self, app: ASGIApp) -> Callable[[Event], None]:
        # No access log: a path or a query may hold the token.
        config = uvicorn.Config(
            app,
            log_config=None,
            log_level="error",
            access_log=False,
            server_header=False,
            lifespan="off",
            ws="none",
            limit_concurrency=MOST_CONNECTIONS,
            timeout_graceful_shutdown=2,
            ssl_certfile=self._cert,
            ssl_keyfile=self._key,
        )
        server = uvicorn.Server(config)

        def run(stop: Event) -> None:
            Thread(target=lambda: setattr(server, "should_exit", stop.wait()), daemon=True).start()
            server.run([self._socket])

        return run

    def close(self) -> None:
        self._socket.close()


def _check_certificate(cert: FilePath | None, key: FilePath | None) -> None:
    if cert is None and key is not None:
        raise LocbinError(f"{option('key')} needs the {option('cert')} that goes with it.")
    try:
        if cert is not None:
            ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(cert, key, password="")
    except OSError as error:
        raise LocbinError(
            f"{cert}: not a PEM certificate with an unencrypted {option('key')}: {error.strerror}."
        ) from None
