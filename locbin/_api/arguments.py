"""Arguments that several public functions take in more than one form."""

from collections.abc import Iterable, Mapping
from typing import Literal

from locbin._errors import LocbinError

Offsets = Mapping[str, float] | Literal["auto"] | None


def names_in(names: Iterable[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


def offsets_in(offset: Offsets) -> tuple[tuple[tuple[str, float], ...], bool]:
    """The offsets that are known, and whether to estimate them instead."""
    if isinstance(offset, str) and offset != "auto":
        raise LocbinError(f'offset is "auto", or a mapping from sensor to dB, not "{offset}".')
    return (tuple(offset.items()) if isinstance(offset, Mapping) else ()), offset == "auto"
