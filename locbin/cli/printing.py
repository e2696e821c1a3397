"""Tables for people. Whatever a user named is printed as it is, never as markup."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import Any

ROWS_PER_TABLE = 500
WIDTH_OFF_A_TERMINAL = 200
GAP = 2
SPARE_OF_A_RESULT = ("room_probability", "count_probability", "probability", "disagreeing")


def _console() -> Any:
    from rich.console import Console

    return Console(
        markup=False,
        highlight=False,
        emoji=False,
        width=None if sys.stdout.isatty() else WIDTH_OFF_A_TERMINAL,
    )


def print_facts(facts: Iterable[tuple[str, str]]) -> None:
    from rich.table import Table

    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold", no_wrap=True)
    table.add_column(overflow="fold")
    for label, text in facts:
        table.add_row(label, text)
    _console().print(table)


def print_rows(
    rows: Iterable[Mapping[str, Any]], columns: Sequence[str], digits: int = 2, spare: Sequence[str] = ()
) -> None:
    """A long run of rows comes as several tables.

    Columns that hold nothing are left out, and so are as many `spare` ones as a narrow terminal requires.
    """
    from rich import box
    from rich.table import Table

    console = _console()
    remaining = iter(rows)
    while page := list(islice(remaining, ROWS_PER_TABLE)):
        longest = {name: max(len(_text(row.get(name), digits)) for row in page) for name in columns}
        shown = {name: max(longest[name], len(name)) + GAP for name in columns if longest[name]}
        for name in spare:
            if sum(shown.values()) > console.width + GAP:
                shown.pop(name, None)
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
        for name in shown:
            is_text = any(isinstance(row.get(name), str) for row in page)
            table.add_column(name, justify="left" if is_text else "right", overflow="fold")
        for row in page:
            table.add_row(*(_text(row.get(name), digits) for name in shown))
        console.print(table)


def print_result(rows: Iterable[Mapping[str, Any]], columns: Sequence[str]) -> None:
    rows = ({**row, **{k: f"{row[k]:.7f}" for k in ("lon", "lat") if row.get(k) is not None}} for row in rows)
    print_rows(rows, [name for name in columns if name not in ("column", "time")], spare=SPARE_OF_A_RESULT)


def _text(value: Any, digits: int) -> str:
    if isinstance(value, float):
        return f"{value:.{digits}f}" if value == value else ""
    return "" if value is None else str(value)
