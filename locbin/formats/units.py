"""Units of length and time, and how people spell them."""

import re
import unicodedata

FOOT_M = 0.3048
US_FOOT_M = 1200 / 3937
METRES = {
    "m": 1.0,
    "cm": 0.01,
    "mm": 0.001,
    "dm": 0.1,
    "km": 1e3,
    "ft": FOOT_M,
    "ftus": US_FOOT_M,
    "in": 0.0254,
}
SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "days": 86400.0}
FRACTION_DIGITS = {"ms": 3, "us": 6, "ns": 9}
_SPELLINGS = {
    "m": "met(er|re)s?",
    "cm": "centimet(er|re)s?",
    "mm": "millimet(er|re)s?",
    "ft": "feet|foot",
    "ftus": "usft",
    "in": "inch(es)?",
    "px": "pix(els?)?",
    "deg": "°|degrees?",
    "s": "secs?|seconds?|sek",
    "ms": "msecs?|millis(ec(ond)?s?)?",
    "us": "μs|usecs?|micros(ec(ond)?s?)?",
    "ns": "nsecs?|nanos(ec(ond)?s?)?",
    "min": "mins|minutes?",
    "h": "hrs?|hours?",
    "days": "d",
}
_UNITS = frozenset({*METRES, *SECONDS, "px", "deg", "db", "dbm", "dbr", "dbn", "%", "°c", "v", "utc"})


def unit_called(word: str) -> str:
    """The unit's short name, or "" if the word is no unit."""
    word = unicodedata.normalize("NFKC", word).strip().lower()
    if word in _UNITS:
        return word
    return next((unit for unit, pattern in _SPELLINGS.items() if re.fullmatch(pattern, word)), "")
