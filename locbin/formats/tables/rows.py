"""The values in a table's rows, each column parsed as its role asks."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from locbin.formats.phone_ids import without_keys
from locbin.formats.tables.clock import Clock
from locbin.formats.tables.positions import coordinates
from locbin.formats.tables.table import Table
from locbin.formats.values import parse_label, parse_name

# By role. One that the table lacks is all NaN or all blank.
Rows = dict[str, NDArray[Any]]


def rows_of(table: Table, roles: Iterable[str]) -> Iterator[tuple[pd.DataFrame, Rows]]:
    parsers = {role: parser_of(table, role) for role in roles}
    for block in table.blocks():
        yield block, {role: parse(block) for role, parse in parsers.items()}


def parser_of(table: Table, role: str) -> Callable[[pd.DataFrame], NDArray[Any]]:
    """Give the parser each block in turn."""
    match role:
        case "time" | "from" | "to":
            return Clock(table, role).seconds
        case "x" | "y" | "z":
            return partial(coordinates, table, role=role)
        case "rssi":
            return partial(table.role_numbers, role=role, parse=table.parse_level)
        case "target":
            return partial(table.texts, role=role, parse=_parse_tag)
        case "sensor" | "alias":
            return partial(table.texts, role=role)
    return partial(table.texts, role=role, parse=parse_label)


def _parse_tag(text: str) -> str:
    return without_keys(parse_name(text))


def joined(parts: list[Rows]) -> Rows:
    return {role: np.concatenate([part[role] for part in parts]) for role in parts[0]}
