"""Requests to other servers. No message repeats an address, since that may hold a secret."""

import re
import ssl
from contextlib import suppress

import httpx

from locbin._common.errors import LocbinError
from locbin.formats.files import FilePath

PATIENCE_S = 8.0


def trusting(authority: FilePath | None) -> ssl.SSLContext:
    """From Python 3.13 the default is strict, and refuses an authority that plain `openssl` has made."""
    try:
        context = ssl.create_default_context(cafile=authority)
    except OSError as error:
        raise LocbinError(f"{authority}: cannot be read as a PEM certificate: {error.strerror}.") from None
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context


def client_with(headers: dict[str, str]) -> httpx.Client:
    """Return a client that follows no redirection, and shows nothing to the environment's proxy."""
    return httpx.Client(headers=headers, verify=trusting(None), timeout=PATIENCE_S, trust_env=False)


def web_address(text: str) -> httpx.URL | None:
    """Return the address, or None unless it is a whole one for HTTP or HTTPS."""
    with suppress(httpx.InvalidURL, ValueError):
        url = httpx.URL(text)
        if (
            url.scheme in ("http", "https")
            and url.host
            and (url.port or 0) < 2**16
            and not re.search(r"\s", text)
        ):
            return url
    return None


def why_it_failed(error: httpx.HTTPError) -> str:
    """Return a sentence whose subject, "it", is the server."""
    if "CERTIFICATE_VERIFY_FAILED" in str(error):
        return (
            "its certificate is not trusted. Name your own authority's in the environment as "
            f"SSL_CERT_FILE. ({error})"
        )
    if isinstance(error, httpx.ReadTimeout):
        return "it is too slow to answer. Trying again."
    cause = error if isinstance(error, httpx.NetworkError) else type(error).__name__
    return f"it cannot be reached ({cause}). It may be restarting. Trying again."
