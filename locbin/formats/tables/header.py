"""Finding a table's header among its sheets and its first lines, or saying why there is none."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from locbin._common.errors import LocbinError, did_you_mean, some_of
from locbin._common.limits import MAX_NAME_CHARACTERS, MAX_SENSORS
from locbin._common.options import read_option
from locbin.formats.read_options import ReadOptions
from locbin.formats.tables.headings import roles_of, without_unit
from locbin.formats.tables.remarks import Remarks
from locbin.formats.tables.sheets import HeaderCandidate, Sheet
from locbin.formats.values import is_number, number_or_nan, parse_name
from locbin.site.sensors import name_key

Test = Callable[[list[str]], bool]

TOO_LONG = f"longer than the limit of {MAX_NAME_CHARACTERS} characters for a name."


@dataclass(frozen=True)
class ExpectedTable:
    """What kind of table is wanted: how to know its header, and what to say if there is none.

    A line that `may_be_header` counts only if no other `is_header`. `is_sensor` knows the sensors that are
    named elsewhere. A table that comes `beside` a command's main one shares its --rename and --sheet, which
    need not apply to it. One that is read `whole` is never a stream. `settled` has the last word on the roles
    that the headings and the values suggest.
    """

    what: str
    is_header: Test
    complaint: str
    may_be_header: Test = lambda _: False
    is_sensor: Callable[[str], bool] = lambda _: False
    roles: Callable[[list[str]], dict[str, int]] = roles_of
    has_levels: bool = False
    beside: bool = False
    whole: bool = True
    settled: Callable[[list[str], dict[str, int]], dict[str, int]] = lambda _, roles: roles


class Header(NamedTuple):
    """`headings` are those `written`, as the user has renamed them. Rows begin at `first_line`.

    A header `is_given` if the table has none, so that its columns go by the user's names or their numbers.
    """

    line: int
    first_line: int
    is_given: bool
    written: list[str]
    headings: list[str]
    delimiter: str


def find_header(
    sheets: dict[str, Sheet], expected: ExpectedTable, options: ReadOptions, remarks: Remarks
) -> tuple[Sheet, Header]:
    titles = _to_try(list(sheets), expected, options.sheet, remarks)
    for test in (expected.is_header, expected.may_be_header):
        for title in titles:
            header = _header_in(sheets[title], test, expected, options, remarks)
            if header is None:
                continue
            if len(sheets) > 1 and options.sheet is None:
                others = some_of((other for other in sheets if other != title), 20)
                remarks.note(
                    f'read from sheet "{title}"; {read_option("sheet")} chooses another of: {others}'
                )
            return sheets[title], header
    candidates = (
        [each for each in sheets[title].header_candidates() if any(each.fields)] for title in titles
    )
    raise _why_not(next(filter(None, candidates), []), list(sheets), expected, options, remarks)


def _to_try(titles: list[str], expected: ExpectedTable, wanted: str | None, remarks: Remarks) -> list[str]:
    if wanted is None or titles == [""]:
        return titles
    chosen = [title for title in titles if name_key(title) == name_key(wanted)]
    chosen = chosen or [title for number, title in enumerate(titles, 1) if str(number) == wanted]
    if not (chosen or expected.beside):
        raise remarks.error(f'there is no sheet "{wanted}". {did_you_mean(wanted, titles)}')
    return list(dict.fromkeys(chosen + titles)) if expected.beside else chosen


def _header_in(
    sheet: Sheet, test: Test, expected: ExpectedTable, options: ReadOptions, remarks: Remarks
) -> Header | None:
    for candidate in sheet.header_candidates():
        if len(_names(candidate.fields)) > 2 * MAX_SENSORS and expected.what != "dictionary":
            cause = f"{len(_names(candidate.fields)):,} columns, and the limit is {MAX_SENSORS:,} sensors."
            raise remarks.error(cause, candidate.line)
        given = _names_for_data(candidate.fields, expected, options)
        written = given or _names(candidate.fields)
        for rename in _renamings(expected, options):
            headings, unmatched = _renamed(written, rename)
            if not test(headings):
                continue
            if max(map(len, written)) > MAX_NAME_CHARACTERS:
                raise remarks.error(f"a heading is {TOO_LONG}", candidate.line)
            if unmatched and not expected.beside:
                remarks.note(f"{read_option('rename')} finds no column here called {some_of(unmatched)}")
            first_line = max(candidate.line, 0) if given else candidate.last_line + 1
            line = max(candidate.line, 0)
            return Header(line, first_line, bool(given), written, headings, candidate.delimiter)
    return None


def _names(fields: list[str]) -> list[str]:
    names = list(map(parse_name, fields))
    while names and not names[-1]:
        names.pop()
    return names


def _names_for_data(fields: list[str], expected: ExpectedTable, options: ReadOptions) -> list[str]:
    """For a line that is data, the user's names, or else the columns' numbers. Otherwise none."""
    is_named = bool(roles_of(fields).keys() & {"x", "cell", "sensor", "time", "frame"})
    if options.columns is not None and not (expected.beside and is_named):
        is_data = len(fields) >= len(options.columns) and any(map(is_number, fields))
        return list(options.columns) if is_data else []
    # Sensors may be called 1, 2 and 3, but never -61, and no two alike.
    numbers = [number_or_nan(text) for text in fields if is_number(text)]
    is_data = min(numbers, default=0) < 0 or len(set(numbers)) < len(numbers)
    return [f"#{i + 1}" for i in range(len(fields))] if is_data and not is_named else []


def _renamings(expected: ExpectedTable, options: ReadOptions) -> Iterator[dict[str, str]]:
    """A column's number is that in the main table, and its names may not suit a table beside it."""
    rename = {str(old): new for old, new in (options.rename or {}).items()}
    if expected.beside:
        yield {old: new for old, new in rename.items() if not old.startswith("#")}
    yield {} if expected.beside else rename


def _renamed(headings: list[str], rename: dict[str, str]) -> tuple[list[str], list[str]]:
    """The new headings, and the old names that none has. One may be given without its unit, or as #3."""
    unmatched = []
    renamed = list(headings)
    for old, new in rename.items():
        keys = [(name_key(h), name_key(without_unit(h)), f"#{i + 1}") for i, h in enumerate(headings)]
        i = next((i for i, known in enumerate(keys) if name_key(old) in known), None)
        if i is None:
            unmatched.append(old)
        else:
            unit = headings[i].removeprefix(without_unit(headings[i]))
            renamed[i] = new + unit if new != "_" and without_unit(new) == new else new
    return renamed, unmatched


def _why_not(
    candidates: list[HeaderCandidate],
    titles: list[str],
    expected: ExpectedTable,
    options: ReadOptions,
    remarks: Remarks,
) -> LocbinError:
    if not candidates:
        return remarks.error("this is empty.")
    marked = [each for each in candidates if each.delimiter != " "] or candidates
    likeliest = {each.line: each for each in reversed(marked)}
    widest = max(reversed(likeliest.values()), key=lambda candidate: len(_names(candidate.fields)))
    if kinds := _kinds_of_record([each.fields for each in candidates if each.delimiter == widest.delimiter]):
        return remarks.error(
            f"this log mixes kinds of record ({some_of(kinds)}), each with columns of its own. "
            "Make a table of the kind that holds the levels."
        )
    hint = f"To say which is which, pass {read_option('rename', {'OLD': 'NEW'})}."
    names = _names(widest.fields)
    if options.columns and _names_for_data(widest.fields, expected, options):
        names = list(options.columns)
        hint = f"Those are the names of {read_option('columns')}, for rows of {len(widest.fields)} values."
    elif any(map(is_number, widest.fields)):
        hint = f"If it has no header, name its columns with {read_option('columns')}."
    if len(titles) > 1:
        hint += f" {read_option('sheet')} chooses among {some_of(titles, 20)}."
    headings = _renamed(names, next(_renamings(expected, options)))[0]
    return remarks.error(f"{expected.complaint} Its columns are {some_of(headings, 12)}. {hint}")


def _kinds_of_record(rows: list[list[str]]) -> list[str]:
    """The words of an early column, if they recur and each has rows of a width of its own."""
    for column in range(3):
        widths = defaultdict(list)
        for row in rows:
            if len(row) > max(column + 1, 2) and not is_number(row[column]):
                widths[row[column].strip()].append(len(row))
        recurring = [set(each) for each in widths.values() if len(each) > 1]
        if all(len(each) == 1 for each in recurring) and len(set().union(*recurring)) > 1:
            return list(widths)
    return []
