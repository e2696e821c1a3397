"""Which tags are the user's devices, which are other people's, and which are the sensors themselves."""

import re
from collections.abc import Iterable, Sequence
from fnmatch import translate
from functools import lru_cache

from locbin._errors import some_of
from locbin._limits import MAX_DEVICES
from locbin._recent import Recent
from locbin.formats.decoder import Decoder
from locbin.formats.plans.companion import Patterns
from locbin.formats.plans.schema import DeviceEntry
from locbin.site.sensors import name_key

NODE = "node:"
# What an ESPresense node broadcasts as, until it is given a name.
UNNAMED_NODE = "ibeacon:e5ca1ade-f007-ba11-0000-000000000000-"
_ADDRESS = re.compile(r"[0-9a-f]{2}(:([0-9a-f]{2}|\*)){1,5}\*?")
NO_DEVICES = Patterns()


def is_node(tag: str) -> bool:
    return tag.lower().startswith((NODE, UNNAMED_NODE))


def sender_of(tag: str, decoder: Decoder) -> str | None:
    """The sensor that has this tag, whether or not the model knows it; None for a device."""
    if is_node(tag):
        return decoder.own_name(tag[len(NODE) :] if tag.lower().startswith(NODE) else tag)
    return decoder.own_name(tag) if tag and decoder.knows(tag) else None


class Devices:
    """Those `wanted` by a flag or the config, and those `ticked` in the page. With none of either, all are.

    `listed` are those given in full, and so known before any is heard.
    """

    def __init__(
        self,
        wanted: Patterns = NO_DEVICES,
        unwanted: Patterns = NO_DEVICES,
        ticked: Sequence[DeviceEntry] = (),
    ) -> None:
        ids = (*(entry.id for entry in ticked), *wanted.ids)
        self._given = _Matcher(wanted)
        self._wanted = _Matcher(Patterns(ids, wanted.names))
        self._unwanted = _Matcher(unwanted)
        self.are_chosen = bool(ids or wanted.names)
        full = [tag for tag in ids if "*" not in tag and not self._unwanted.matches(tag, "")]
        self._spellings = {_key(tag): tag for tag in full}
        self.listed = list(self._spellings.values())
        self._titles = {_key(entry.id): entry.name for entry in ticked}
        self.own_away_s = {self.spelling_of(entry.id): entry.away for entry in ticked if entry.away}
        chosen = some_of([*dict.fromkeys(ids), *(f'those named "{name}"' for name in wanted.names)])
        self.others = f"devices other than {chosen}" if self.are_chosen else "excluded devices"
        # Not every receiver has asked a device for its name.
        self._called: Recent[str, str] = Recent(MAX_DEVICES)

    def names(self, tag: str) -> bool:
        return _key(tag) in self._spellings

    def spelling_of(self, tag: str) -> str:
        return self._spellings.get(_key(tag), tag)

    def name_of(self, tag: str) -> str:
        """What the device calls itself."""
        return self._called.get(_key(tag), "")

    def title_of(self, tag: str) -> str:
        """What the user calls it."""
        return self._titles.get(_key(tag)) or tag

    def is_given(self, tag: str) -> bool:
        return self._given.matches(tag, self.name_of(tag))

    def is_excluded(self, tag: str) -> bool:
        return self._unwanted.matches(tag, self.name_of(tag))

    def tag_for(self, tag: str, name: str = "") -> str | None:
        """The tag as the user spells it, or None if the device is not wanted. The sum of all always is."""
        name = name or self.name_of(tag)
        if name:
            self._called[_key(tag)] = name
        is_wanted = not self.are_chosen or self._wanted.matches(tag, name)
        if tag and (not is_wanted or self._unwanted.matches(tag, name)):
            return None
        return self.spelling_of(tag)


class _Matcher:
    def __init__(self, patterns: Patterns) -> None:
        self._ids = _any_of(patterns.ids)
        self._names = _any_of(patterns.names)

    def matches(self, tag: str, name: str) -> bool:
        return bool(self._ids.match(_key(tag)) or (name and self._names.match(_key(name))))


def _any_of(wildcards: Iterable[str]) -> re.Pattern[str]:
    """With none, it matches nothing."""
    patterns = [translate(re.sub(r"[?[]", r"[\g<0>]", _key(wildcard))) for wildcard in wildcards]
    return re.compile("|".join(patterns) or "(?!)")


@lru_cache(MAX_DEVICES)
def _key(tag: str) -> str:
    """Gateways write an address with colons, and ESPresense without."""
    key = name_key(tag)
    return key.replace(":", "") if key.count(":") > 1 and _ADDRESS.fullmatch(key) else key
