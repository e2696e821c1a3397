"""The values in any message. Each function raises LocbinError if its value is malformed."""

import json
from functools import lru_cache
from math import isfinite, nan
from typing import Any

from locbin._common.errors import LocbinError
from locbin._common.limits import MAX_DEVICES, MAX_MESSAGE_BYTES, MAX_NAME_CHARACTERS
from locbin.formats.values import parse_level, parse_name


def text_in(payload: bytes, most_bytes: int = MAX_MESSAGE_BYTES) -> str:
    if len(payload) > most_bytes:
        raise LocbinError(f"larger than the limit of {most_bytes // 2**10:,} KiB.")
    try:
        return payload.decode().removeprefix("\ufeff")
    except UnicodeError:
        raise LocbinError("not UTF-8 text.") from None


def json_in(payload: bytes, most_bytes: int = MAX_MESSAGE_BYTES) -> Any:
    text = text_in(payload, most_bytes)
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise LocbinError(f"not JSON ({str(error)[:80]}).") from None


def object_in(value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise LocbinError("expected a JSON object.")
    return value


def name_in(value: Any) -> str:
    text = str(value) if isinstance(value, (str, int)) else ""
    name = _tidied(text) if len(text) <= MAX_NAME_CHARACTERS else ""
    if not name:
        raise LocbinError(f"a name must be text of 1 to {MAX_NAME_CHARACTERS} characters.")
    return name


@lru_cache(MAX_DEVICES)
def _tidied(name: str) -> str:
    """JSON can spell half of a surrogate pair, which could never be written out again."""
    return parse_name(name.encode(errors="replace").decode())


def level_in(value: Any, sensor: str = "") -> float:
    if value is None:
        return nan
    if type(value) is float and isfinite(value):
        return value
    try:
        return parse_level(str(value) if isinstance(value, str | int | float) else type(value).__name__)
    except ValueError:
        named = f" of {json.dumps(sensor[:40])}" * bool(sensor)
        raise LocbinError(f"the level{named} is not a number. Send null if nothing was heard.") from None
