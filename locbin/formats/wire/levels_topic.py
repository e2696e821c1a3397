"""Levels on MQTT topics of the user's own, such as "ble/{sensor}/{target}/rssi"."""

import re

from locbin._common.errors import LocbinError
from locbin._common.options import option
from locbin.formats.wire.messages import Message, parse_level_of

_PLACEHOLDER = re.compile(r"\{(sensor|target)\}")
_WILDCARDS = {"+": "[^/]*", "#": ".*"}


class LevelsTopic:
    """A placeholder is a level of the topic or a part of one. With no {target}, a level is the sum of all."""

    def __init__(self, pattern: str) -> None:
        levels = pattern.split("/")
        placeholders = sorted(_PLACEHOLDER.findall(pattern))
        plain = [_PLACEHOLDER.sub("", level) for level in levels if level not in _WILDCARDS]
        is_sound = "#" not in levels[:-1] and pattern.isprintable() and not set("".join(plain)) & set("{}+#")
        if not is_sound or placeholders not in (["sensor"], ["sensor", "target"]):
            raise LocbinError(
                f'{option("levels_topics")} must be a topic such as "ble/{{sensor}}/{{target}}/rssi", with '
                f'{{sensor}} once and {{target}} at most once, not "{pattern}".'
            )
        self.filter = "/".join("+" if "{" in level else level for level in levels)
        self._topic = re.compile("/".join(_WILDCARDS.get(level) or _expression(level) for level in levels))

    def matches(self, topic: str) -> bool:
        return self._topic.fullmatch(topic) is not None

    def parse(self, topic: str, payload: bytes, retained: bool) -> list[Message]:
        """A retained level is of unknown age, and says nothing."""
        found = None if retained else self._topic.fullmatch(topic)
        return parse_level_of(found["sensor"], found.groupdict().get("target"), payload) if found else []


def _expression(level: str) -> str:
    parts = _PLACEHOLDER.split(level)
    return "".join(f"(?P<{part}>[^/]+)" if i % 2 else re.escape(part) for i, part in enumerate(parts))
