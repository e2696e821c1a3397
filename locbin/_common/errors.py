"""The one exception that locbin raises on purpose."""

from collections.abc import Iterable
from difflib import get_close_matches


class LocbinError(ValueError):
    """The error that bad input raises.

    It is a `ValueError`. The message names the place, the cause and the way out.
    """


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A sentence that suggests the closest choice, or lists them when none is close."""
    options = list(choices)
    close = get_close_matches(word, options, n=1)
    return f'Did you mean "{close[0]}"?' if close else f"Choose from: {some_of(options, 12)}."


def some_of(names: Iterable[str], most: int = 6) -> str:
    """Names for a message, cut short when there are many."""
    listed = list(names)
    rest = f" and {len(listed) - most:,} more" if len(listed) > most else ""
    return ", ".join(name[:60] for name in listed[:most]) + rest


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
