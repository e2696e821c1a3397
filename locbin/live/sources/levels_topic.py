"""Levels on MQTT topics of the user's own, such as "ble/{sensor}/{target}/rssi"."""

import re
from contextlib import suppress
from functools import partial

from locbin._common.errors import LocbinError
from locbin._common.options import option
from locbin.formats.wire.messages import parse_level_of
from locbin.live.intake import Intake
from locbin.live.run import Run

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
                f'{option("levels_topics")} is a topic such as "ble/{{sensor}}/{{target}}/rssi", '
                f'with {{sensor}} once and {{target}} at most once, not "{pattern}".'
            )
        self._filter = "/".join("+" if "{" in level else level for level in levels)
        self._topic = re.compile("/".join(_WILDCARDS.get(level) or _expression(level) for level in levels))

    def attach(self, run: Run) -> None:
        run.subscriptions.append((self._filter, partial(self._take, run.intake)))

    def _take(self, intake: Intake, topic: str, payload: bytes) -> bool:
        found = self._topic.fullmatch(topic)
        if found:
            with suppress(LocbinError):
                intake.take(
                    topic, partial(parse_level_of, found["sensor"], found.groupdict().get("target"), payload)
                )
        return found is not None


def _expression(level: str) -> str:
    parts = _PLACEHOLDER.split(level)
    return "".join(f"(?P<{part}>[^/]+)" if i % 2 else re.escape(part) for i, part in enumerate(parts))
