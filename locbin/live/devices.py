"""Which tags are the user's devices, which are other people's, and which are the sensors themselves."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from fnmatch import translate
from functools import lru_cache

from cachetools import FIFOCache

from locbin._common.errors import some_of
from locbin._common.limits import MAX_DEVICES
from locbin.formats.decoder import Decoder, snake_case
from locbin.formats.phone_ids import KEY_PREFIX, is_phone_id, shortened, without_keys
from locbin.formats.plans.companion import Patterns
from locbin.formats.plans.schema import DeviceEntry
from locbin.site.sensors import name_key

NODE = "node:"
# What an ESPresense node broadcasts as, until it is given a name.
UNNAMED_NODE = "ibeacon:e5ca1ade-f007-ba11-0000-000000000000-"
_ADDRESS = re.compile(r"[0-9a-f]{2}((:([0-9a-f?]{2}|\*)){2,5}\*?|(-[0-9a-f]{2}){5})")
NO_DEVICES = Patterns()
# An address that a phone keeps changing starts with one of these digits.
_OF_A_PRIVATE_ADDRESS = "4567"
# An old address may be heard once or twice more after it was changed. One that is silent gives up its id.
RETURNS_WHEN_SHARED = 3
ID_KEPT_S = 60.0


def is_node(tag: str) -> bool:
    return tag.lower().startswith((NODE, UNNAMED_NODE))


def sender_of(tag: str, decoder: Decoder) -> str | None:
    """The sensor that has this tag, whether or not the model knows it; None for a device."""
    if is_node(tag):
        return decoder.own_name(tag[len(NODE) :] if tag.lower().startswith(NODE) else tag)
    return decoder.own_name(tag) if tag and decoder.knows(tag) else None


class DeviceChoice:
    """Those `wanted` by a flag or config, ticked in the page or followed by a source, and `carried` nodes.

    With none of these, all are, except those that must be chosen. `listed` are those given in full, and so
    known before any is heard. A device has one tag, however it is spelt and under whichever alias it comes.
    No tag or name that comes out of here holds a phone's secret key.
    """

    def __init__(
        self, wanted: Patterns = NO_DEVICES, unwanted: Patterns = NO_DEVICES, carried: Sequence[str] = ()
    ) -> None:
        self.own_away_s: dict[str, float] = {}
        self._wanted = wanted
        self._unwanted = _Matcher(unwanted)
        self._carried = carried
        # By its id, each phone's key, since a pattern such as irk:01* is matched against that.
        self._keyed_ids: FIFOCache[str, str] = FIFOCache(MAX_DEVICES)
        # Not every receiver has asked a device for its name.
        self._called: FIFOCache[str, str] = FIFOCache(MAX_DEVICES)
        self._spellings: FIFOCache[str, str] = FIFOCache(2 * MAX_DEVICES)
        self._aliases: FIFOCache[str, tuple[str, str]] = FIFOCache(MAX_DEVICES)
        self.choose((), {})

    def choose(self, ticked: Sequence[DeviceEntry], followed: Mapping[str, str]) -> None:
        """`followed` gives the name of each tag. What was heard of names and aliases stays."""
        wanted = self._wanted
        # A source's devices can be asked for by name, as their tags may be hashes.
        asked = [
            tag
            for tag, name in followed.items()
            if _Matcher(wanted).matches(_key(name), name) or wanted == NO_DEVICES
        ]
        names = {_key(name) for name in followed.values()} - set(map(_key, followed))
        in_full = [
            tag for tag in wanted.ids if not set(tag) & set(wanted.wildcards) and _key(tag) not in names
        ]
        self._given = _Matcher(wanted, [*asked, *(entry.id for entry in ticked if "*" in entry.id)])
        full = [*(entry.id for entry in ticked if "*" not in entry.id), *asked, *in_full, *self._carried]
        self._listed = {
            _key(tag): without_keys(tag) for tag in full if not self._is_among(self._unwanted, tag)
        }
        self.listed = list(self._listed.values())
        self.are_chosen = bool(asked or ticked or wanted.ids or wanted.names)
        titles = [*followed.items(), *wanted.titles, *((entry.id, entry.name) for entry in ticked)]
        self._titles = {_key(tag): title for tag, title in titles if title}
        self._same: FIFOCache[str, str] = FIFOCache(2 * MAX_DEVICES)
        for tag, (alias, name) in list(self._aliases.items()):
            self.join(tag, alias, name)
        self.own_away_s.clear()
        self.own_away_s |= {self.spelling_of(entry.id): entry.away for entry in ticked if entry.away}
        chosen = [
            *map(self.title_of, [*wanted.ids, *full]),
            *(f'those named "{shortened(name)}"' for name in wanted.names),
        ]
        self.others = (
            f"devices other than {some_of(dict.fromkeys(chosen))}" if self.are_chosen else "excluded devices"
        )

    def names(self, tag: str) -> bool:
        return _key(tag) in self._listed

    def spelling_of(self, tag: str) -> str:
        """The user's, or else the first that was heard."""
        tag = self._hashed(tag)
        key = _key(self._same.get(_key(tag), tag))
        if key not in self._listed:
            self._spellings[key] = self._spellings.get(key) or self._same.get(_key(tag), tag)
        return self._listed.get(key) or self._spellings[key]

    def join(self, tag: str, alias: str, name: str) -> None:
        """Both are one device, which goes by the one that the user chose, or else by the alias."""
        tag = self._hashed(tag)
        alias = self._hashed(alias)
        self._aliases[tag] = alias, name
        if not alias:
            self._same.pop(_key(tag), None)
            return
        choices = (alias, tag, self._same.get(_key(alias), alias))
        chosen = [
            *filter(self.names, choices),
            *(each for each in choices if self._is_among(self._given, each)),
        ]
        one = (chosen or [alias])[0]
        self._same[_key(tag)] = one
        self._same[_key(alias)] = one
        if name or is_phone_id(one):
            self._called[_key(one)] = shortened(name or alias)

    def name_of(self, tag: str) -> str:
        """What the device calls itself."""
        return self._called.get(_key(tag), "")

    def title_of(self, tag: str) -> str:
        """What people are shown."""
        own_name = self.name_of(tag) if is_phone_id(_key(tag)) else ""
        return shortened(self._titles.get(_key(tag)) or own_name or tag)

    def is_given(self, tag: str) -> bool:
        return self._is_among(self._given, tag, self.name_of(tag))

    def is_excluded(self, tag: str) -> bool:
        return self._is_among(self._unwanted, tag, self.name_of(tag))

    def tag_for(self, heard: str, name: str = "", must_be_chosen: bool = False) -> str | None:
        """The device's one tag, or None if it is not wanted. The sum of all always is."""
        tag = heard and self.spelling_of(heard)
        if name:
            self._called[_key(tag)] = shortened(name)
        is_wanted = not (self.are_chosen or must_be_chosen) or self.names(tag) or self.is_given(tag)
        is_excluded = self.is_excluded(tag) or self._is_among(self._unwanted, heard)
        return tag if not tag or (is_wanted and not is_excluded) else None

    def _hashed(self, tag: str) -> str:
        hashed = without_keys(tag)
        if hashed != tag:
            self._keyed_ids[hashed] = name_key(tag)
        return hashed

    def _is_among(self, matcher: "_Matcher", tag: str, name: str = "") -> bool:
        """A phone whose key has not been heard since the start still matches irk:*."""
        key = _key(tag)
        keyed_id = self._keyed_ids.get(key, KEY_PREFIX) if is_phone_id(key) else key
        return matcher.matches(key, name) or (keyed_id != key and matcher.matches(keyed_id, ""))


class SharedIds:
    """ESPresense gives tags of one kind the same id. Their addresses then keep taking turns under it."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        # By id: its first address, when that was heard, the latest address, and how often the first returned.
        self._ids: FIFOCache[str, tuple[str, float, str, int]] = FIFOCache(MAX_DEVICES)

    def is_another(self, tag: str, address: str) -> bool:
        """Return whether the id is taken by a device with another address. A phone has several of its own."""
        if not address or address[0] in _OF_A_PRIVATE_ADDRESS or tag.startswith(KEY_PREFIX):
            return False
        now = self._clock()
        first, heard_s, latest, returns = self._ids.get(tag, (address, now, address, 0))
        if now - heard_s > ID_KEPT_S:
            first, returns = address, 0
        returns += address == first != latest
        self._ids[tag] = first, now if address == first else heard_s, address, returns
        return address != first and returns >= RETURNS_WHEN_SHARED


class _Matcher:
    def __init__(self, patterns: Patterns, more_ids: Iterable[str] = ()) -> None:
        # The companion also takes a name for the id that it would make of it.
        as_ids = [snake_case(name) for name in patterns.names if not set(name) & set(patterns.wildcards)]
        self._ids = _any_of([*patterns.ids, *filter(None, as_ids), *more_ids], patterns.wildcards)
        self._names = _any_of(patterns.names, patterns.wildcards)

    def matches(self, key: str, name: str) -> bool:
        return bool(self._ids.match(key) or (name and self._names.match(_key(name))))


def _any_of(patterns: Iterable[str], wildcards: str) -> re.Pattern[str]:
    """With none, it matches nothing."""
    literal = {ord(sign): f"[{sign}]" for sign in "?[" if sign not in wildcards}
    return re.compile("|".join(translate(_key(each).translate(literal)) for each in patterns) or "(?!)")


@lru_cache(MAX_DEVICES)
def _key(tag: str) -> str:
    """Gateways write an address with colons or hyphens, and ESPresense without."""
    key = name_key(without_keys(tag))
    return re.sub("[:-]", "", key) if _ADDRESS.fullmatch(key) else key
