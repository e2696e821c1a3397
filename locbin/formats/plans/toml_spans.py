"""Where each value of a TOML text stands. The text must be valid, since nothing is checked here.

Libraries that edit TOML gather the tables of one name, and move or drop the comments among them.
"""

import re
import tomllib
from dataclasses import dataclass, field

_TOKEN = re.compile(
    "|".join(
        [
            r"#[^\n]*",
            r'"""(?:\\.|[^\\])*?"{3,5}',
            r"'''.*?'{3,5}",
            r'"(?:\\.|[^"\\])*"',
            r"'[^']*'",
            r"[\[\]{},=\n]",
            r"""[^\s\[\]{},=#"']+""",
        ]
    ),
    re.DOTALL,
)


@dataclass
class Value:
    """The span of a value. `lead` is where its `key` begins, if it has one.

    An array or an inline table has `items`. `comma` is where the comma after this item is, if there is one.
    """

    lead: int
    start: int
    end: int
    key: str | None = None
    items: list["Value"] = field(default_factory=list)
    comma: int | None = None


@dataclass
class Section:
    """The top of the file, or a table under a header. It spans whole lines, up to that of its last value.

    `lists` are the arrays of tables below it, such as [[pictures.anchors]] below [[pictures]].
    """

    start: int
    end: int
    values: list[Value] = field(default_factory=list)
    lists: dict[str, list["Section"]] = field(default_factory=dict)

    def with_descendants(self) -> list["Section"]:
        children = (child for sections in self.lists.values() for child in sections)
        return [self, *(each for child in children for each in child.with_descendants())]


def sections_of(text: str) -> Section:
    """Return the top of the file. The text must end with a line break."""
    return _Parser(text).document()


def comments_in(text: str) -> list[str]:
    """Return the comments of a piece of TOML that does not begin within a string."""
    return [token for token in _TOKEN.findall(text) if token.startswith("#")]


def line_start(text: str, position: int) -> int:
    return text.rfind("\n", 0, position) + 1


def line_end(text: str, position: int) -> int:
    """Return the position after the line break."""
    return text.index("\n", position) + 1


class _Parser:
    def __init__(self, text: str) -> None:
        self._text = text
        # The next token is the last.
        self._tokens = [token for token in _TOKEN.finditer(text) if not token[0].startswith("#")][::-1]

    def document(self) -> Section:
        top = Section(0, 0)
        section = top
        while self._skip_line_breaks():
            if self._tokens[-1][0] == "[":
                section = self._header(top)
            else:
                section.values.append(self._item(has_key=True))
                section.end = line_end(self._text, section.values[-1].end)
        return top

    def _skip_line_breaks(self) -> bool:
        """Return whether any token is left."""
        while self._tokens and self._tokens[-1][0] == "\n":
            self._tokens.pop()
        return bool(self._tokens)

    def _take_until(self, *stops: str) -> tuple[int, int]:
        start = self._tokens[-1].start()
        end = start
        while self._tokens[-1][0] not in stops:
            end = self._tokens.pop().end()
        return start, end

    def _header(self, top: Section) -> Section:
        start, end = self._take_until("\n")
        section = Section(line_start(self._text, start), line_end(self._text, end))
        *parents, name = _path_of(self._text[start:end].strip("[]"))
        parent = top
        for key in parents:
            parent = parent.lists.setdefault(key, [Section(start, start)])[-1]
        parent.lists.setdefault(name, []).append(section)
        return section

    def _item(self, has_key: bool) -> Value:
        lead = self._tokens[-1].start()
        key = None
        if has_key:
            key = ".".join(_path_of(self._text[slice(*self._take_until("="))]))
            self._tokens.pop()
        if self._tokens[-1][0] not in ("[", "{"):
            return Value(lead, *self._take_until(",", "]", "}", "\n"), key)
        opening = self._tokens.pop()
        items: list[Value] = []
        while self._skip_line_breaks() and self._tokens[-1][0] not in ("]", "}"):
            if self._tokens[-1][0] == ",":
                items[-1].comma = self._tokens.pop().start()
            else:
                items.append(self._item(has_key=opening[0] == "{"))
        return Value(lead, opening.start(), self._tokens.pop().end(), key, items)


def _path_of(dotted_key: str) -> list[str]:
    path = []
    table = tomllib.loads(f"{dotted_key} = 0")
    while isinstance(table, dict):
        ((name, table),) = table.items()
        path.append(name)
    return path
