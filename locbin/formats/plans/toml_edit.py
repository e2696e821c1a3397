"""Changing the entries of a TOML file in place. An edit changes only its own lines.

No comment is lost, except those within a table that is removed, such as a room under [[rooms]].
"""

import tomllib
from collections import Counter
from difflib import SequenceMatcher
from itertools import zip_longest
from typing import Any, NamedTuple

import tomlkit

from locbin.formats.plans.toml_spans import Section, Value, comments_in, line_end, line_start, sections_of

Entry = dict[str, Any]
# An item as it is to be, and its number among those in the file; None if it is new.
Numbered = tuple[int | None, Any]

# A rectangle whose corner is dragged becomes a polygon, which takes over its line and its comment.
SUCCESSORS = {"rectangle": "polygon", "polygon": "rectangle"}


class _Splice(NamedTuple):
    start: int
    end: int
    text: str


class _Item(NamedTuple):
    """An item between brackets. `after` is the rest of its line without the comma, if it ends a line."""

    before: str
    text: str
    after: str


def with_entries(text: str, lists: dict[str, list[Numbered]]) -> str:
    """Return the text in which each of these lists of tables has just these entries. New ones come last."""
    whole_lines = text if text.endswith("\n") or not text else text + "\n"
    editor = _Editor(whole_lines)
    top = sections_of(whole_lines)
    content = tomllib.loads(whole_lines)
    inline = {value.key: value for value in top.values}
    for key, entries in lists.items():
        if key in inline:
            value = inline[key]
            editor.rewrite(value, value.start, editor.bracketed(value, content[key], entries))
        else:
            editor.edit_tables(key, top.lists.get(key, []), content.get(key, []), entries)
    edited = editor.result()
    return text if edited == whole_lines else edited if text else edited.lstrip("\n")


class _Editor:
    def __init__(self, text: str) -> None:
        self._text = text
        self._splices: list[_Splice] = []

    def _replace(self, start: int, end: int, text: str) -> None:
        self._splices.append(_Splice(start, end, text))

    def rewrite(self, value: Value, start: int, text: str) -> None:
        """Replace a line's value from `start` on. A comment that has lost its place goes above the line."""
        lost = Counter(comments_in(self._text[start : value.end])) - Counter(comments_in(text))
        line = line_start(self._text, value.lead)
        indent = self._text[line : value.lead]
        above = "".join(f"{indent}{comment}\n" for comment in lost.elements())
        self._replace(line, value.end, above + self._text[line:start] + text)

    def result(self) -> str:
        parts = []
        position = 0
        for start, end, text in sorted(self._splices, key=lambda splice: splice.start):
            parts += [self._text[position:start], text]
            position = max(position, end)
        return "".join([*parts, self._text[position:]])

    def edit_tables(self, path: str, sections: list[Section], old: list[Entry], new: list[Numbered]) -> None:
        """Edit the tables under the headers [[path]]."""
        kept = dict(new)
        for number, section in enumerate(sections):
            if number in kept:
                self._edit_table(path, section, old[number], kept[number])
            else:
                for each in section.with_descendants():
                    self._replace(each.start, each.end, "")
        ends = [each.end for section in sections for each in section.with_descendants()]
        end = max(ends, default=len(self._text))
        for entry in (entry for number, entry in new if number is None):
            self._replace(
                end, end, f"\n[[{path}]]\n" + "".join(f"{_pair(*each)}\n" for each in entry.items())
            )

    def _edit_table(self, path: str, section: Section, old: Entry, new: Entry) -> None:
        pairs = _by_key(section.values, {key: new[key] for key in new if key not in section.lists})
        kept = dict(pairs)
        indent = ""
        for number, value in enumerate(section.values):
            start = line_start(self._text, value.lead)
            indent = self._text[start : value.lead]
            if number in kept:
                self.rewrite(value, value.lead, self._item(value, old, kept[number]))
            else:
                end = line_end(self._text, value.end)
                comments = comments_in(self._text[start:end])
                self._replace(start, end, "".join(f"{indent}{comment}\n" for comment in comments))
        for pair in (pair for number, pair in pairs if number is None):
            self._replace(section.end, section.end, f"{indent}{_pair(*pair)}\n")
        for key, sections in section.lists.items():
            # Tables are only ever added at the end, so they are matched by their order.
            items = new.get(key, [])
            numbered = [(i if i < len(sections) else None, item) for i, item in enumerate(items)]
            self.edit_tables(f"{path}.{key}", sections, old[key], numbered)

    def _item(self, value: Value, container: Any, new: Any, number: int = 0) -> str:
        """Return an item's new text. If it has a key, `new` is the key that it is to have, and the value."""
        if value.key is None:
            return self._value(value, container[number], new)
        key, new = new
        old = container[value.key]
        written = self._text[value.lead : value.start]
        return written.replace(value.key, key, 1) + self._value(value, old, new)

    def _value(self, value: Value, old: Any, new: Any) -> str:
        if old == new:
            return self._text[value.start : value.end]
        if isinstance(old, dict) and isinstance(new, dict):
            return self.bracketed(value, old, _by_key(value.items, new))
        if isinstance(old, list) and isinstance(new, list):
            return self.bracketed(value, old, _aligned(old, new))
        return _written(new)

    def bracketed(self, value: Value, old: Any, new: list[Numbered]) -> str:
        """Return the new text of an array or an inline table."""
        texts = [
            (_pair(*item) if isinstance(old, dict) else _written(item))
            if number is None
            else self._item(value.items[number], old, item, number)
            for number, item in new
        ]
        if [number for number, _ in new] == list(range(len(value.items))):
            starts = [value.start, *(item.end for item in value.items)]
            gaps = map(slice, starts, [*(item.lead for item in value.items), value.end])
            return "".join(self._text[gap] + text for gap, text in zip(gaps, [*texts, ""], strict=True))
        return self._rearranged(value, [(number, text) for (number, _), text in zip(new, texts, strict=True)])

    def _rearranged(self, value: Value, new: list[tuple[int | None, str]]) -> str:
        """Return the text of an array or an inline table in which items come or go."""
        text, items, closing = self._split(value)
        indent = items[0].before.rpartition("\n")[2] if items else ""
        has_last_comma = bool(items) and value.items[-1].comma is not None
        passed = 0
        for position, (number, written) in enumerate(new, 1):
            if number is not None:
                for gone in range(passed, number):
                    text += _remains_of(items[gone], text)
                passed = number + 1
                item = items[number]._replace(text=written)
            elif text.endswith("\n"):
                item = _Item(indent, written, "\n")
            else:
                item = _Item(" ", written, "")
            before = item.before
            if not text.endswith("\n") and "\n" not in before:
                before = indent if position == 1 else before or " "
            text += before + item.text + "," * (position < len(new) or has_last_comma) + item.after
        for gone in range(passed, len(items)):
            text += _remains_of(items[gone], text)
        return text + closing

    def _split(self, value: Value) -> tuple[str, list[_Item], str]:
        """Return the opening bracket with the rest of its line, the items, and the closing bracket."""
        leads = [*(item.lead for item in value.items), value.end - 1]
        opening, before = _cut_after_line(self._text[value.start + 1 : leads[0]])
        items = []
        for item, next_lead in zip(value.items, leads[1:], strict=True):
            gap = self._text[item.end : next_lead]
            if item.comma is not None:
                gap = self._text[item.end : item.comma] + self._text[item.comma + 1 : next_lead]
            after, next_before = _cut_after_line(gap)
            items.append(_Item(before, self._text[item.lead : item.end], after))
            before = next_before
        return self._text[value.start] + opening, items, before + self._text[value.end - 1]


def _remains_of(item: _Item, text_so_far: str) -> str:
    """Return what stays of a removed item: the lines above it, and the comment after it."""
    if not text_so_far.endswith("\n"):
        return item.after
    above, line_break, indent = item.before.rpartition("\n")
    return above + line_break + "".join(f"{indent}{comment}\n" for comment in comments_in(item.after))


def _by_key(values: list[Value], new: Entry) -> list[Numbered]:
    """Match a table's new keys and values with those that are written."""
    left = dict(new)
    pairs: list[Numbered] = []
    for number, value in enumerate(values):
        key = value.key if value.key in left else SUCCESSORS.get(value.key or "")
        if key in left:
            pairs.append((number, (key, left.pop(key))))
    return [*pairs, *((None, pair) for pair in left.items())]


def _aligned(old: list[Any], new: list[Any]) -> list[Numbered]:
    """Match a list's new items with the old, so that a corner keeps its comment when another is added."""
    if len(old) == len(new):
        return list(enumerate(new))
    matcher = SequenceMatcher(None, list(map(_comparable, old)), list(map(_comparable, new)), autojunk=False)
    numbered: list[Numbered] = []
    for _, old_start, old_end, new_start, new_end in matcher.get_opcodes():
        pairs = zip_longest(range(old_start, old_end), range(new_start, new_end))
        numbered += [(number, new[index]) for number, index in pairs if index is not None]
    return numbered


def _comparable(item: Any) -> object:
    """A browser sends 4.0 back as 4, which must count as the same."""
    if isinstance(item, dict):
        return frozenset((key, _comparable(each)) for key, each in item.items())
    return tuple(map(_comparable, item)) if isinstance(item, list) else item


def _cut_after_line(gap: str) -> tuple[str, str]:
    """Return the text up to and with its first line break, if it has one, and the rest."""
    end = gap.find("\n") + 1
    return gap[:end], gap[end:]


def toml_text(content: Entry) -> str:
    """Return a whole file, with a line for each room, sensor or other entry."""
    parts = [_pair(key, value) + "\n" for key, value in content.items() if not isinstance(value, list | dict)]
    for key, entries in content.items():
        if isinstance(entries, list) and entries:
            parts += [f"\n{key} = [\n", *(f"    {_written(entry)},\n" for entry in entries), "]\n"]
    for key, table in content.items():
        if isinstance(table, dict) and table:
            parts += [f"\n[{key}]\n", *(_pair(*each) + "\n" for each in table.items())]
    return "".join(parts)


def _pair(key: str, value: Any) -> str:
    return f"{tomlkit.key(key).as_string()} = {_written(value)}"


def _written(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(_pair(*each) for each in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_written, value)) + "]"
    return str(tomlkit.item(value).as_string())
