"""Numbers and names as people type them. A parser raises ValueError with the cause."""

import re
import unicodedata
from collections.abc import Iterable
from math import isfinite, nan

from locbin._common.options import read_option

BLANKS = frozenset(
    {"", "-", "--", "na", "n/a", "n.a.", "#n/a", "nan", "<na>", "nat", "null", "none", "\\n", "?"}
)
_DASHES = str.maketrans(dict.fromkeys("−–—‐‑", "-"))
_UNIT = re.compile(r"\s*(dbm|db|m|°)$")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([ ,.'’])\d{3}(\1\d{3})*(?:(?!\1)[.,]\d*)?")
ORDINARY_NUMBER = re.compile(r"-?[0-9]{1,11}(\.[0-9]+)?")
_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,14}")
_FORMULA_START = tuple("=+-@\t\r")
# Levels on a receiver's own scale, which may be positive: all the power in a band, in relative decibels;
# and the signal alone, in decibels over the receiver's noise.
RELATIVE_UNIT = "dBr"
OVER_NOISE_UNIT = "dBn"
RELATIVE_UNITS = {unit.lower(): unit for unit in (RELATIVE_UNIT, OVER_NOISE_UNIT)}


# Units of length and time, and how people spell them.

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


class RelativeLevel(float):
    """A level that came with one of the `RELATIVE_UNITS`."""

    unit: str


def unit_of_spectrum(over_noise: bool) -> str:
    return OVER_NOISE_UNIT if over_noise else RELATIVE_UNIT


def plain(text: str) -> str:
    bare = text if text.isascii() else unicodedata.normalize("NFKC", text).translate(_DASHES)
    bare = bare.strip().lower()
    return bare[2:-1] if bare.startswith('="') else bare.removeprefix("'")


def is_blank(text: str) -> bool:
    return plain(text) in BLANKS


def spaced(rows: Iterable[Iterable[str]]) -> list[str]:
    """Return each row's texts as one, with spaces between them."""
    return [" ".join(row).strip() for row in rows]


def in_doubt(text: str) -> str:
    either = " or ".join(read_option("decimal", mark) for mark in ",.")
    return f'"{text}" could have a decimal or a thousands mark. Pass {either}'


def parse_number(text: str, decimal: str | None = None) -> float:
    """NaN for a blank. `decimal` is the decimal mark, and is asked for only by a number like 1,234."""
    bare = plain(text)
    if bare in BLANKS:
        return nan
    bare = _UNIT.sub("", bare)
    if grouped := _GROUPED.fullmatch(bare):
        mark = grouped[1]
        alone = mark in ".," and bare.count(".") + bare.count(",") == 1
        if alone and mark == "," and decimal is None:
            raise ValueError(in_doubt(text))
        if not alone or mark != (decimal or "."):
            bare = bare.replace(mark, "")
    try:
        number = nan if "_" in bare else float(bare.replace(",", "."))
    except ValueError:
        number = nan
    if not isfinite(number):
        raise ValueError(f'"{text.strip()[:40]}" is not a number.')
    return number


def is_number(text: str) -> bool:
    try:
        return isfinite(parse_number(text, ","))
    except ValueError:
        return False


def parse_level(text: str) -> float:
    """No level runs to thousands, so a single mark in it is the decimal one."""
    if ORDINARY_NUMBER.fullmatch(text):
        return float(text)
    if plain(text) in ("-inf", "-infinity"):
        return nan
    try:
        if unit := RELATIVE_UNITS.get(plain(text)[-3:]):
            level = RelativeLevel(parse_number(plain(text)[:-3], "," if "," in text else "."))
            level.unit = unit
            return level
        return parse_number(text, "," if "," in text and "." not in text else ".")
    except ValueError as error:
        raise ValueError(f"{error} Leave the cell empty if the sensor heard nothing.") from None


def number_or_nan(text: str) -> float:
    try:
        return parse_level(text)
    except ValueError:
        return nan


def parse_name(text: str) -> str:
    """Trimmed, and without the apostrophe that `as_text` or a spreadsheet put in front."""
    name = unicodedata.normalize("NFC", text).replace("\ufeff", "").replace("\u200b", "")
    if not name.isprintable():
        name = "".join(" " if unicodedata.category(c) in ("Cc", "Zs") else c for c in name)
    name = name.strip()
    if name.startswith('="') and name.endswith('"'):
        return name[2:-1]
    return name[1:] if name.startswith("'") and name[1:].startswith(_FORMULA_START) else name


def parse_label(text: str) -> str:
    """A floor's or a frame's name: 2.0 is 2, as a spreadsheet would have it, while 007 stays 007."""
    if _WHOLE.fullmatch(text):
        return text
    name = parse_name(text)
    whole = re.fullmatch(r"(-?\d+)([.,]0+)?", name.translate(_DASHES))
    if whole:
        return whole[1]
    return "" if is_blank(name) else name


def as_text(name: str) -> str:
    """A name for a CSV cell that no spreadsheet will run as a formula."""
    if name.startswith(_FORMULA_START) and not re.fullmatch(r"-\d+(\.\d+)?", name):
        return "'" + name
    return name


def as_number_if_whole(label: str) -> str | int:
    return int(label) if _WHOLE.fullmatch(label) else label
