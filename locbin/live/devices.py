"""Which tags are the user's devices, which are other people's, and which are the sensors themselves."""

import re
from collections.abc import Iterable, Mapping, Sequence
from fnmatch import translate
from functools import lru_cache

from locbin._common.errors import some_of
from locbin._common.limits import MAX_DEVICES
from locbin._common.recent import Recent
from locbin.formats.decoder import Decoder
from locbin.formats.phone_ids import KEY_PREFIX, is_phone_id, shortened, without_keys
from locbin.formats.plans.companion import Patterns
from locbin.formats.plans.schema import DeviceEntry
from locbin.site.sensors import name_key

NODE = "node:"
# What an ESPresense node broadcasts as, until it is given a name.
UNNAMED_NODE = "ibeacon:e5ca1ade-f007-ba11-0000-000000000000-"
_ADDRESS = re.compile(r"[0-9a-f]{2}((:([0-9a-f?]{2}|\*)){2,5}\*?|(-[0-9a-f]{2}){5})")
NO_DEVICES = Patterns()


def is_node(tag: str) -> bool:
    return tag.lower().startswith((NODE, UNNAMED_NODE))


def sender_of(tag: str, decoder: Decoder) -> str | None:
    """The sensor that has this tag, whether or not the model knows it; None for a device."""
    if is_node(tag):
        return decoder.own_name(tag[len(NODE) :] if tag.lower().startswith(NODE) else tag)
    return decoder.own_name(tag) if tag and decoder.knows(tag) else None


class DeviceChoice:
    """Those `wanted` by a flag or the config, `ticked` in the page, or `followed` by a source.

    With none of these, all are, except those that must be chosen. `listed` are those given in full, and so
    known before any is heard. A device has one tag, however it is spelt and under whichever alias it comes.
    No tag or name that comes out of here holds a phone's secret key.
    """

    def __init__(
        self,
        wanted: Patterns = NO_DEVICES,
        unwanted: Patterns = NO_DEVICES,
        ticked: Sequence[DeviceEntry] = (),
        followed: Mapping[str, str] | None = None,
    ) -> None:
        followed = followed or {}
        # By its id, each phone's key, since a pattern such as irk:01* is matched against that.
        self._keyed_ids: Recent[str, str] = Recent(MAX_DEVICES)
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
        self._unwanted = _Matcher(unwanted)
        full = [*(entry.id for entry in ticked if "*" not in entry.id), *asked, *in_full]
        self._listed = {
            _key(tag): without_keys(tag) for tag in full if not self._is_among(self._unwanted, tag)
        }
        self.listed = list(self._listed.values())
        self.are_chosen = bool(full or ticked or wanted.ids or wanted.names)
        titles = [*followed.items(), *wanted.titles, *((entry.id, entry.name) for entry in ticked)]
        self._titles = {_key(tag): title for tag, title in titles if title}
        # Not every receiver has asked a device for its name.
        self._called: Recent[str, str] = Recent(MAX_DEVICES)
        self._spellings: Recent[str, str] = Recent(2 * MAX_DEVICES)
        self._same: Recent[str, str] = Recent(2 * MAX_DEVICES)
        self.own_away_s = {self.spelling_of(entry.id): entry.away for entry in ticked if entry.away}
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
        if not alias:
            self._same.pop(_key(tag), None)
            return
        tag = self._hashed(tag)
        alias = self._hashed(alias)
        choices = (alias, self._same.get(_key(alias), alias), tag)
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


class _Matcher:
    def __init__(self, patterns: Patterns, more_ids: Iterable[str] = ()) -> None:
        self._ids = _any_of([*patterns.ids, *more_ids], patterns.wildcards)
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
