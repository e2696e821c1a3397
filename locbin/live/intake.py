"""Where every message comes in: it is parsed, counted, cleaned, and handed on or passed over."""

from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache, partial
from threading import Lock

from locbin._common.errors import LocbinError
from locbin._common.limits import MAX_DEVICES, MAX_SENSORS
from locbin._common.options import option, read_option
from locbin._common.recent import Recent
from locbin.formats.decoder import Decoder
from locbin.formats.phone_ids import shortened
from locbin.formats.values import RelativeLevel
from locbin.formats.wire.messages import Alias, Message, Presence, Report, parse_topic
from locbin.live.census import Census
from locbin.live.devices import sender_of
from locbin.live.diagnostics import Diagnostics
from locbin.live.sensor_status import SensorStatus

AS_SENT = (
    "This survey has levels as ESPresense sent them, so rxAdj is not added; only its changes from now on "
    "are. To be free of it, record a new survey in a new file."
)


class Intake:
    """`deliver` gets devices' reports under the sensors' own names, and may have a remark for the sender.

    `on_link` gets what sensors hear of another, under that one's name. A receiver that `chooses_for_itself`
    which device to heed, as the recorder does, also gets the overheard devices that nobody has chosen.
    """

    def __init__(
        self,
        decoder: Decoder,
        census: Census,
        deliver: Callable[[Report], str | None],
        diagnostics: Diagnostics,
        rx_adj_added: bool,
        sensors: SensorStatus | None = None,
        chooses_for_itself: bool = False,
    ) -> None:
        self.decoder = decoder
        self.census = census
        self.devices = census.devices
        self.diagnostics = diagnostics
        self._deliver = deliver
        self._rx_adj_added = rx_adj_added
        self._chooses_for_itself = chooses_for_itself
        self._lock = Lock()
        self.on_link: Callable[[Report], None] = lambda report: None
        self.sensors = sensors or SensorStatus(decoder.names)
        self._first_rx_adj_db: Recent[str, float] = Recent(MAX_SENSORS)
        self._sender_of = lru_cache(MAX_DEVICES)(self._sensor_with_tag)

    def take_topic(self, topic: str, payload: bytes, retained: bool, prefix: str) -> None:
        with suppress(LocbinError):
            self.take(topic, partial(parse_topic, topic, payload, retained, prefix, self.decoder))

    def take(self, origin: str, parse: Callable[[], list[Message]]) -> list[str]:
        """Remarks on what was not used. A malformed message is counted, and raises LocbinError."""
        self.diagnostics.count("messages")
        try:
            messages = parse()
            self.decoder.cleaner.check_units(_units_in(messages))
        except LocbinError as error:
            self.diagnostics.count("malformed")
            where = shortened(ascii(origin)[1:-1])[:100]
            self.diagnostics.note("malformed", f"Skipped a message at {where}: {error}")
            raise
        return self.hear(messages)

    def hear(self, messages: list[Message]) -> list[str]:
        remarks: list[str | None] = []
        with self._lock:
            for message in messages:
                if isinstance(message, Presence):
                    self.census.hear_sensors([message.sensor])
                    self.sensors.note_presence(self.decoder.own_name(message.sensor), message.online)
                elif isinstance(message, Alias):
                    self.devices.join(*message)
                else:
                    remarks += self._handled(message)
        return list(filter(None, dict.fromkeys(remarks)))

    def _handled(self, message: Report) -> list[str | None]:
        sender = self._sender_of(message.tag)
        must_be_chosen = message.is_overheard and not self._chooses_for_itself
        tag = self.devices.tag_for(message.tag, message.name, must_be_chosen) if sender is None else sender
        self.census.hear_sensors(message.levels)
        if self._has_hung(message):
            self.diagnostics.count("repeated_levels")
            return []
        if sender is None and message.tag:
            heard_dbm = self.decoder.plausible_dbm(message.levels.values())
            self.census.hear_device(tag or self.devices.spelling_of(message.tag), heard_dbm)
        if tag is None:
            return [self._pass_over(message.tag)]
        levels, glitches = self.decoder.levels(message.levels)
        remark = self._remark_on(glitches) if glitches else None
        if glitches and not levels:
            return [remark]
        for sensor in levels:
            levels[sensor] += self._rx_adj_to_add(sensor, message.rx_adj_db)
            self.sensors.note_report(sensor)
        report = Report(tag, levels, message.whole, message.cell, unit=self.decoder.cleaner.unit)
        if sender is None:
            return [remark, self._deliver(report)]
        self.diagnostics.count("between_sensors")
        self.on_link(report)
        return [remark]

    def _pass_over(self, tag: str) -> str:
        """Tell the owner why. The sender's remark names no other device, as any program here may send."""
        self.diagnostics.count("of_other_devices")
        if self.devices.are_chosen or self.devices.is_excluded(tag):
            note = f'Passing over {self.devices.others}, such as "{self.devices.title_of(tag)}".'
            self.diagnostics.note("device", note)
        else:
            self.diagnostics.alarm(
                "device",
                "Devices are heard, but none is located until you choose it, since neighbours' are heard "
                f'too. Tick yours under "Set up" in the page, or name them with {option("devices")}. '
                f"To choose all, pass {option('devices', '*')}.",
            )
        return f'Passing over "{shortened(tag)}", which is not among the chosen devices.'

    def _has_hung(self, message: Report) -> bool:
        """Only a node's own reports are judged. A program may well post one row many times."""
        if message.whole or not message.tag:
            return False
        ((sensor, level_dbm),) = message.levels.items()
        return self.sensors.is_repeat(message.tag, self.decoder.own_name(sensor), level_dbm)

    def _sensor_with_tag(self, tag: str) -> str | None:
        return None if self.devices.names(tag) else sender_of(tag, self.decoder)

    def _rx_adj_to_add(self, sensor: str, rx_adj_db: float) -> float:
        """The companion retunes rxAdj every hour, which must not move anybody."""
        if self._rx_adj_added:
            return rx_adj_db
        if sensor not in self._first_rx_adj_db:
            self._first_rx_adj_db[sensor] = rx_adj_db
            if rx_adj_db:
                self.diagnostics.note("rxAdj", AS_SENT)
        return rx_adj_db - self._first_rx_adj_db[sensor]

    def _remark_on(self, glitches: list[float]) -> str:
        self.diagnostics.count("impossible_levels", len(glitches))
        return self.diagnostics.note(
            "glitch", f"Dropped an impossible level, {glitches[0]:+g} dBm. See {read_option('levels')}."
        )


def _units_in(messages: list[Message]) -> set[str]:
    levels = (level for each in messages if isinstance(each, Report) for level in each.levels.values())
    return {level.unit for level in levels if isinstance(level, RelativeLevel)}
