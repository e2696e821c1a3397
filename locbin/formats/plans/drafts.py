"""A TOML plan as the page edits it: handed out as a draft, and saved again with all else left as it was."""

from base64 import b64encode
from codecs import BOM_UTF8
from hashlib import sha256
from io import BytesIO
from itertools import combinations
from pathlib import Path
from threading import Lock
from typing import Any

import shapely
from cachetools import FIFOCache
from pydantic import BaseModel, ValidationError
from shapely.geometry.base import BaseGeometry

from locbin._common.errors import LocbinError
from locbin._common.limits import MAX_PLAN_BYTES
from locbin.formats.files import blaming, free_name_beside, locked, read_small, replacing
from locbin.formats.output.results import Record
from locbin.formats.outputs import Output
from locbin.formats.phone_ids import without_keys
from locbin.formats.plans.building import SAME_WALL_M, build_site, floors_of, outline_of
from locbin.formats.plans.picture import as_png, read_picture
from locbin.formats.plans.scenario import toml_content
from locbin.formats.plans.schema import AreaEntry, Document, validated
from locbin.formats.plans.toml_edit import Entry, Numbered, with_entries
from locbin.formats.text import text_of
from locbin.formats.wire.topics import AWAY, HOME

LISTS = ("floors", "pictures", "rooms", "walls", "no_go", "sensors", "devices")
# In a draft, an entry's number in the file. Other keys that start so are the page's own.
NUMBER = "_number"
FIRST_FLOOR = {"name": "0", "title": "Ground floor"}
MOST_REMEMBERED = 16


class Draft(BaseModel):
    """It was made from the version `base`, and its page last saw the version `seen` in the file.

    `page` is that page's own id.
    """

    base: str
    seen: str
    page: str = ""
    lists: dict[str, list[Entry]]


def parse_draft(body: bytes) -> Draft:
    try:
        return Draft.model_validate_json(body)
    except ValidationError:
        raise LocbinError("The page has sent something that is not a plan. Reload the page.") from None


class PlanFile:
    """The page may change its `lists` alone. Until the file is there, it holds what that of `start` does."""

    def __init__(self, path: Path, lists: tuple[str, ...] = LISTS, start: "PlanFile | None" = None) -> None:
        self.path = path
        self._start = start
        self._lists = lists
        self._texts: FIFOCache[str, str] = FIFOCache(MOST_REMEMBERED)
        self._uploads: FIFOCache[str, bytes] = FIFOCache(MOST_REMEMBERED)
        self._version_in_use = ""
        self._last_save = "", ""
        self._lock = Lock()

    def document(self) -> Document:
        """For a run to go by."""
        self._version_in_use, text = self._read()
        return self._parsed(text)[1]

    def draft(self) -> Record:
        version, text = self._read()
        with self._lock:
            self._texts[version] = text
        content, document = self._parsed(text)
        lists = {key: [{NUMBER: i, **entry} for i, entry in enumerate(content.get(key, []))] for key in LISTS}
        lists["floors"] = lists["floors"] or _implied_floors(document) or [FIRST_FLOOR]
        lists["devices"] = [_without_keys(entry) for entry in lists["devices"]]
        with blaming(self.path):
            for shown, entry in zip(lists["pictures"], document.pictures, strict=True):
                picture = read_picture(entry, self.path.parent, "")
                shown |= {"_image": _image(picture.data), "_to_metres": picture.to_metres.tolist()}
        return {
            "file": self.path.name,
            "version": version,
            "is_in_use": version == self._version_in_use,
            "editable": self._lists,
            "elevations": {floor.name: floor.elevation_m for floor in floors_of(document)},
            "map": document.map.model_dump(),
            "lists": lists,
        }

    def add_picture(self, data: bytes) -> Record:
        """It is written once a plan that shows it is saved, under a name that comes from its content."""
        if "pictures" not in self._lists:
            raise LocbinError("Only a .toml plan takes pictures.")
        png, _ = as_png(data, "This file")
        name = f"{self.path.stem}-{sha256(png).hexdigest()[:8]}.png"
        with self._lock:
            self._uploads[name] = png
        return {"file": name, "_image": _image(png)}

    def check(self, draft: Draft) -> None:
        with self._lock:
            self._edited(draft)

    def save(self, draft: Draft) -> str:
        """Return the new version. The one before is kept, as site.previous.toml for site.toml.

        A file that has changed meanwhile stays, and the draft goes beside it.
        """
        with self._lock, locked(self.path):
            text, document = self._edited(draft)
            for name in {picture.file for picture in document.pictures} & self._uploads.keys():
                Output(self.path.with_name(name), "floor picture").write(self._uploads[name])
            with blaming(self.path):
                build_site(document, self.path.parent)
            version, now = self._read()
            # The reply to a page's own save may have been lost.
            is_own = (draft.page and self._last_save == (draft.page, version)) or now == text
            if version != draft.seen and not is_own:
                beside = free_name_beside(self.path)
                _write(beside, text.encode())
                raise LocbinError(
                    f"{self.path.name} has changed since this page read it, so it stays as it is. Yours is "
                    f"saved as {beside.name}. To go on with the changed file, reload the page. To use yours "
                    "instead, move it over that file."
                )
            before = self._bytes()
            data = (text.replace("\n", "\r\n") if b"\r\n" in before else text).encode()
            if before.startswith(BOM_UTF8):
                data = BOM_UTF8 + data
            if before and before != data:
                previous = self.path.with_suffix(f".previous{self.path.suffix}")
                Output(previous, "previous plan", is_private=True).write(before)
            _write(self.path, data)
            self._last_save = draft.page, _version_of(data)
        return _version_of(data)

    def _bytes(self) -> bytes:
        return read_small(self.path, MAX_PLAN_BYTES) if self.path.exists() else b""

    def _read(self) -> tuple[str, str]:
        data = self._bytes()
        if self._start and not self.path.exists():
            return _version_of(data), self._start._read()[1]
        return _version_of(data), text_of(data, str(self.path), lambda _: None)

    def _parsed(self, text: str) -> tuple[dict[str, Any], Document]:
        with blaming(self.path):
            content = toml_content(text)
        return content, validated(content, self.path.name)

    def _edited(self, draft: Draft) -> tuple[str, Document]:
        version, now = self._read()
        remembered = now if version == draft.base else self._texts.get(draft.base)
        text = now if remembered is None else remembered
        content, before = self._parsed(text)
        if remembered is None:  # It was handed out before a restart, and the file has been saved since.
            renumbered = {key: _renumbered(shown, content.get(key, [])) for key, shown in draft.lists.items()}
            draft = draft.model_copy(update={"lists": renumbered})
        lists = {key: _numbered(draft.lists.get(key, []), len(content.get(key, []))) for key in self._lists}
        if "devices" in lists:
            lists["devices"] = _with_keys(lists["devices"], content.get("devices", []))
        if "floors" not in content and [*map(_plain, draft.lists.get("floors", []))] == _implied_floors(
            before
        ):
            lists.pop("floors", None)
        entries = {key: [entry for _, entry in numbered] for key, numbered in lists.items()}
        document = validated(content | entries, self.path.name)
        # No name that a page sends is ever a path: it is one that was handed out.
        known = {*self._uploads, *(picture.file for picture in before.pictures)}
        if any(picture.file not in known for picture in document.pictures):
            raise LocbinError("locbin no longer has one of the pictures. Remove it, and choose it again.")
        numbers = [number for number, _ in lists.get("rooms", [])] or list(range(len(document.rooms)))
        check_rooms(document.rooms, numbers, before.rooms, floors_of(document)[0].name)
        edited = with_entries(text, lists)
        if self._parsed(edited)[1] != document:
            raise LocbinError(
                f"{self.path.name} is written in a way that the page cannot change without losing a part of "
                "it. Edit it by hand."
            )
        return edited, document


def _implied_floors(document: Document) -> list[Entry]:
    """Those of a plan that lists none, unless it has nothing on any."""
    if not (document.rooms or document.walls or document.no_go or document.pictures or document.sensors):
        return []
    return [{"name": floor.name} for floor in floors_of(document)]


def _numbered(entries: list[Entry], in_the_file: int) -> list[Numbered]:
    """In the file's order, and then the new ones."""
    numbers = [entry.get(NUMBER) for entry in entries]
    old = [number for number in numbers if number is not None]
    if any(number not in range(in_the_file) for number in old) or len(set(old)) < len(old):
        raise LocbinError("The page has sent changes that do not belong to this plan. Reload the page.")
    return sorted(
        zip(numbers, map(_plain, entries), strict=True),
        key=lambda pair: in_the_file if pair[0] is None else pair[0],
    )


def _renumbered(entries: list[Entry], in_the_file: list[Entry]) -> list[Entry]:
    """Number each entry as the file's that is the same, or else has its name, or differs in that alone."""

    def name_of(entry: Entry) -> object:
        return [_without_keys(entry).get(key) for key in ("name", "id", "file", "floor")]

    def shape_of(entry: Entry) -> object:
        return _plain(entry | {"name": None})

    free = dict(enumerate(in_the_file))
    numbers: list[int | None] = [None] * len(entries)
    for key_of in (_plain, name_of, shape_of):
        for i, entry in enumerate(entries):
            alike = [number for number, other in free.items() if key_of(other) == key_of(entry)]
            if numbers[i] is None and alike:
                numbers[i] = alike[0]
                del free[alike[0]]
    return [entry | {NUMBER: number} for entry, number in zip(entries, numbers, strict=True)]


def _plain(entry: Entry) -> Entry:
    return {key: value for key, value in entry.items() if not key.startswith("_") and value is not None}


def _without_keys(device: Entry) -> Entry:
    """A phone's key may be typed in the file, but it is not sent to the page."""
    return {key: without_keys(value) if isinstance(value, str) else value for key, value in device.items()}


def _with_keys(devices: list[Numbered], in_the_file: list[Entry]) -> list[Numbered]:
    """Return the page's devices, with each value that it has not changed as that was typed."""
    restored: list[Numbered] = []
    for number, device in devices:
        typed = {} if number is None else in_the_file[number]
        unchanged = {
            key: typed[key] for key, shown in _without_keys(typed).items() if device.get(key) == shown
        }
        restored.append((number, device | unchanged))
    return restored


def _image(png: bytes) -> Record:
    from PIL import Image

    width, height = Image.open(BytesIO(png)).size
    return {"href": f"data:image/png;base64,{b64encode(png).decode()}", "width": width, "height": height}


def _version_of(data: bytes) -> str:
    return sha256(data).hexdigest()


def _write(path: Path, data: bytes) -> None:
    """A plan lists its owner's devices."""
    with replacing(path, is_private=True) as stream:
        stream.write(data)


# What is wrong with the rooms that someone has just drawn, in that person's words.


def check_rooms(
    rooms: list[AreaEntry], numbers: list[int | None], before: list[AreaEntry], floor: str
) -> None:
    """`numbers` are the rooms' places in `before`. One that lay in another there was meant to.

    `floor` is that of a room that names none.
    """
    for room in rooms:
        if room.name in (HOME, AWAY):
            raise LocbinError(
                f"{_called(room)} has a name that means something else in Home Assistant. Give it another "
                "name."
            )
        outline = outline_of(room)
        if outline.convex_hull.area < SAME_WALL_M:
            raise LocbinError(f"{_called(room)} has no area. Drag its corners apart, or undo.")
        if not outline.is_valid:
            raise LocbinError(f"The outline of {_called(room)} crosses itself. Drag a corner back, or undo.")
    meant = _overlapping(before, floor)
    for one, other in sorted(_overlapping(rooms, floor)):
        if (numbers[one], numbers[other]) not in meant:
            both = f"{_called(rooms[one])} and {_called(rooms[other])}"
            raise LocbinError(f"{both} overlap. Drag their corners until they only touch, or undo.")


def _overlapping(rooms: list[AreaEntry], floor: str) -> set[tuple[int, int]]:
    """Entries of one name are parts of one room, and a shared wall is no overlap."""
    insides: list[BaseGeometry] = [outline_of(room).buffer(-SAME_WALL_M) for room in rooms]
    floors = [floor if room.floor is None else room.floor for room in rooms]
    return {
        (one, other)
        for one, other in combinations(range(len(rooms)), 2)
        if floors[one] == floors[other]
        and (rooms[one].name != rooms[other].name or not rooms[one].name)
        and shapely.intersects(insides[one], insides[other])
    }


def _called(room: AreaEntry) -> str:
    return f'"{room.name}"' if room.name else "a room with no name"
