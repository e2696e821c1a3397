"""The id of a phone, which must not be its secret key.

A phone keeps changing its Bluetooth address. Receivers know it again by its identity resolving key (IRK),
and whoever has that key can follow the phone anywhere. So locbin calls the phone by a one-way hash of it.
"""

import re
from hashlib import sha256

# ESPresense calls a phone by this prefix and its key.
KEY_PREFIX = "irk:"
_KEYED_ID = re.compile(rf"{KEY_PREFIX}([0-9a-f]{{32}})", re.IGNORECASE)
_PHONE_ID = re.compile(r"phone:([0-9a-f]{4})[0-9a-f]{8}")


def phone_id(key: str) -> str:
    return f"phone:{sha256(key.lower().encode()).hexdigest()[:12]}"


def is_phone_id(tag: str) -> bool:
    return _PHONE_ID.fullmatch(tag) is not None


def without_keys(text: str) -> str:
    """Return the text with each of ESPresense's `irk:` ids replaced by that phone's id."""
    return _KEYED_ID.sub(lambda found: phone_id(found[1]), text)


def shortened(text: str) -> str:
    """Return the text with each phone's id or key as people are shown it, such as "Phone 1a2b"."""
    return _PHONE_ID.sub(r"Phone \1", without_keys(text))
