"""Changing the entries of a TOML file in place, so that its comments and its layout stay."""

from typing import Any

import tomlkit
from tomlkit.container import Container
from tomlkit.items import AoT, Array, Table

Entry = dict[str, Any]
# An entry, and its number among those in the file; None if it is new.
Numbered = tuple[int | None, Entry]


def with_entries(text: str, lists: dict[str, list[Numbered]]) -> str:
    """Each of these lists of tables has just these entries. New ones come last."""
    document = tomlkit.parse(text)
    for key, entries in lists.items():
        if entries and key not in document:
            document[key] = tomlkit.aot()
        tables = document.get(key)
        if isinstance(tables, AoT):
            _edit_tables(document, tables, entries)
        elif tables is not None:
            _edit(tables, entries)
    return document.as_string().lstrip("\n") if not text else document.as_string()


def _edit(tables: AoT | Array, entries: list[Numbered]) -> None:
    kept = dict(entries)
    for number in reversed(range(len(tables))):
        if number in kept:
            _update(tables[number], kept[number])
        else:
            del tables[number]
    for entry in (entry for number, entry in entries if number is None):
        table = tomlkit.table() if isinstance(tables, AoT) else tomlkit.inline_table()
        _update(table, entry)
        tables.append(table)
        if isinstance(table, Table):
            table.trivia.indent = "\n"


def _edit_tables(document: Container, tables: AoT, entries: list[Numbered]) -> None:
    """tomlkit counts the comments above a [[header]] to the table before. They must stay with their own."""
    tail = ""
    for table in tables:
        table.trivia.indent = tail + table.trivia.indent
        tail = _without_tail(table)
    _edit(tables, entries)
    if tail:
        (_innermost(tables[-1]).value if tables else document).append(None, tomlkit.ws(tail))


def _innermost(table: Table) -> Table:
    """The table that holds this one's last lines."""
    last = table.value.body[-1][1] if table.value.body else None
    last = last[-1] if isinstance(last, AoT) else last
    return _innermost(last) if isinstance(last, Table) else table


def _without_tail(table: Table) -> str:
    """Takes off the blank lines and comments at its end, and returns them."""
    body = _innermost(table).value.body
    tail = ""
    while body and body[-1][0] is None:
        tail = body.pop()[1].as_string() + tail
    return tail


def _update(old: Any, new: Any) -> None:
    """Of a table, or of a list that keeps its length, only what differs is written anew."""
    if isinstance(new, dict):
        for key in old.keys() - new.keys():
            del old[key]
    for key, value in new.items() if isinstance(new, dict) else enumerate(new):
        before = old.get(key) if isinstance(new, dict) else old[key]
        if before == value:
            continue
        are_tables = isinstance(before, dict) and isinstance(value, dict)
        are_as_long = isinstance(before, list) and isinstance(value, list) and len(before) == len(value)
        if are_tables or are_as_long:
            _update(before, value)
        else:
            old[key] = _inline(value)


def _inline(value: Any) -> Any:
    if isinstance(value, dict):
        table = tomlkit.inline_table()
        table.update({key: _inline(each) for key, each in value.items()})
        return table
    if isinstance(value, list):
        array = tomlkit.array()
        array.extend(map(_inline, value))
        return array
    return value
