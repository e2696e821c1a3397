"""Where every message comes in: it is parsed, counted, cleaned, and handed on or passed over.

Each reading is counted twice: under `readings`, and under what became of it. So the FATES add up.
"""

from collections import deque
from collections.abc import Callable
from functools import lru_cache
from itertools import filterfalse
from math import isnan

from locbin._common.errors import LocbinError, some_of
from locbin._common.limits import MAX_DEVICES, MAX_SENSORS
from locbin._common.options import option, read_option
from locbin.formats.output.live_files import SurveyLog
from locbin.formats.phone_ids import shortened
from locbin.formats.values import RelativeLevel
from locbin.formats.wire.messages import Alias, Message, Presence, Report
from locbin.history.past import SEAM_S
from locbin.live.backlog import Backlog
from locbin.live.census import Census
from locbin.live.clock import Clock, GatewayClocks, lag_in_words
from locbin.live.collector import Collector
from locbin.live.devices import SharedIds, is_node, sender_of
from locbin.live.diagnostics import Diagnostics
from locbin.live.inbox import Inbox
from locbin.live.sensor_status import SensorStatus
from locbin.live.site import Site

USED = ("located", "recorded", "between_sensors", "kept_for_the_history", "waiting")
DROPPED = (
    "skipped_to_keep_up",
    "turned_away",
    "of_other_devices",
    "of_unknown_sensors",
    "of_offline_sensors",
    "impossible_levels",
    "repeated_levels",
    "too_late",
    "before_set_up",
    "between_recordings",
)
FATES = (*USED, *DROPPED)
# A reading whose own time is further than this from now is no news of where anything is.
LATEST_S = 60.0
MOST_EARLY = 5_000
# No site's levels in dBm are this near 0 on average, over about this many.
NEAR_ZERO_DB = 25.0
USUAL_LEVELS = 10


class Intake:
    """Devices' readings go to the inbox, or to a `recorder`. `on_link` gets what sensors hear of another.

    While it `expects_a_site`, readings of sensors that the present one lacks wait among the `early`.
    So do those of a target that it `can_locate` only later.
    A gateway's late readings go to the `backlog`, if there is one.
    """

    def __init__(
        self, census: Census, sensors: SensorStatus, inbox: Inbox, diagnostics: Diagnostics, clock: Clock
    ) -> None:
        self.recorder: Collector | None = None
        self.on_link: Callable[[Report], None] = lambda report: None
        self.expects_a_site: Callable[[], bool] = lambda: False
        self.can_locate: Callable[[str], bool] = lambda tag: True
        self.early: deque[tuple[Report, float]] = deque()
        self.backlog: Backlog | None = None
        self.clocks = GatewayClocks(diagnostics)
        self._census = census
        self._devices = census.devices
        self._sensors = sensors
        self._inbox = inbox
        self._diagnostics = diagnostics
        self._clock = clock
        self._usual_db = -2 * NEAR_ZERO_DB
        self._shared_ids = SharedIds(clock)
        self._first_rx_adj_db: dict[str, float] = {}

    def use(self, site: Site) -> None:
        """Call this too when other devices are chosen."""
        self.decoder = site.decoder
        self._site = site
        if site.first_rx_adj:
            self._first_rx_adj_db = site.first_rx_adj.facts = self._first_rx_adj_db | site.first_rx_adj.facts
            site.first_rx_adj.save()
        self._sender_of = lru_cache(MAX_DEVICES)(self._sensor_with_tag)

    def take(self, origin: str, parse: Callable[[], list[Message]], came_s: float) -> list[str]:
        """Return remarks on what was not used. A malformed message is counted, and raises LocbinError."""
        self._diagnostics.count("messages")
        time_s = self._clock.date_s(came_s)
        try:
            messages = parse()
            self._check([each for each in messages if isinstance(each, Report)])
        except LocbinError as error:
            self._diagnostics.count("malformed")
            where = shortened(ascii(origin)[1:-1])[:100]
            self._diagnostics.note("malformed", f"Skipped a message at {where}: {error}")
            raise
        remarks: list[str | None] = []
        for message in messages:
            if isinstance(message, Presence):
                self._census.hear_presence(message.sensor, message.online)
                self._sensors.note_presence(self.decoder.own_name(message.sensor), bool(message.online))
            elif isinstance(message, Alias):
                self._devices.join(*message)
            else:
                self._diagnostics.count("readings")
                remarks += self._handled(message, self._time_of(message, time_s))
        return list(filter(None, dict.fromkeys(remarks)))

    def replay(self, tag: str, levels: dict[str, float], time_s: float, label: str) -> None:
        """A file's frame is clean already."""
        self._diagnostics.counts.update(["messages", "readings"])
        if is_node(tag):
            self._diagnostics.count("between_sensors")
            self.on_link(Report(sender_of(tag, self.decoder) or "", levels, whole=True))
        elif self._devices.tag_for(tag) is None:
            self._diagnostics.count("of_other_devices")
        else:
            self._census.hear_device(self._devices.spelling_of(tag), levels.values())
            self._admit(Report(tag, levels, whole=True), time_s, label)

    def take_early(self, is_last: bool = False) -> None:
        for _ in range(len(self.early)):
            report, time_s = self.early.popleft()
            levels = {self.decoder.own_name(name): level for name, level in report.levels.items()}
            (self._admit if is_last else self._admit_or_hold)(report._replace(levels=levels), time_s)

    def _check(self, reports: list[Report]) -> None:
        for key, time_s in (report.time for report in reports if report.time and report.sent_s is None):
            behind_s = self._clock.calendar() - time_s
            if abs(behind_s) > LATEST_S:
                raise LocbinError(
                    f"its {key} is {lag_in_words(behind_s)}. Set the sender's clock and give its zone, or "
                    "leave the key out. `locbin locate` takes old readings."
                )
        levels = (level for report in reports for level in report.levels.values())
        self.decoder.cleaner.check_units({level.unit for level in levels if isinstance(level, RelativeLevel)})

    def _time_of(self, report: Report, came_s: float) -> float:
        if report.time is None or report.sent_s is None:
            return report.time[1] if report.time and report.whole else came_s
        if self.backlog:
            self.backlog.begin(came_s)
        (gateway,) = report.levels
        sensor = self.decoder.own_name(gateway)
        time_s = self.clocks.corrected_s(sensor, report.time[1], report.sent_s, came_s)
        self._sensors.note_upload(sensor, min(time_s + report.sent_s - report.time[1], came_s))
        return time_s

    def _age_s(self, report: Report, time_s: float) -> float:
        return 0.0 if report.sent_s is None else self._clock.calendar() - time_s

    def _handled(self, message: Report, time_s: float) -> list[str | None]:
        self._census.hear_sensors(message.levels, message.turn_s)
        sender = self._sender_of(message.tag)
        heard = message.tag if sender is not None else self._id_of(message)
        must_be_chosen = message.is_overheard and self.recorder is None
        tag = self._devices.tag_for(heard, message.name, must_be_chosen) if sender is None else sender
        if not message.whole:
            ((name, level_dbm),) = message.levels.items()
            sensor = self.decoder.own_name(name)
            self._sensors.turns.hear(sensor, message.turn_s)
            # Only a node's own reports are judged. A program may well post one row many times.
            if heard and self._sensors.is_repeat(heard, sensor, level_dbm):
                self._diagnostics.count("repeated_levels")
                return []
        is_late = self._age_s(message, time_s) > LATEST_S
        if sender is None and heard and not is_late:
            heard_dbm = self.decoder.plausible_dbm(message.levels.values())
            self._census.hear_device(tag or self._devices.spelling_of(heard), heard_dbm)
        if tag is None:
            return [self._pass_over(heard)]
        levels, glitches = self._cleaned(message.levels)
        remarks = [self._remark_on(glitches, message.unused)]
        if glitches and not levels:
            self._diagnostics.count("impossible_levels")
            return remarks
        for sensor in levels:
            if message.rx_adj_db is not None:
                levels[sensor] += self._rx_adj_to_add(sensor, message.rx_adj_db)
            self._sensors.note_report(sensor)
        report = Report(tag, levels, message.whole, message.cell, sent_s=message.sent_s)
        if is_late:
            remarks.append(self._keep_late(report, time_s, is_a_device=sender is None))
        elif sender is not None:
            self._diagnostics.count("between_sensors")
            self.on_link(report)
        elif self.recorder:
            remarks.append(self._record(report, self.recorder))
        else:
            remarks.append(self._admit_or_hold(report, time_s))
        return remarks

    def _keep_late(self, report: Report, time_s: float, is_a_device: bool) -> str:
        (sensor,) = report.levels
        is_known = is_a_device and sensor in self._sensors.known
        self._diagnostics.count("kept_for_the_history" if self.backlog and is_known else "too_late")
        if self.backlog and is_known:
            self.backlog.add(report.tag, report.levels, time_s, is_late=True)
        fate = (
            "go into the history" if self.backlog else f"are dropped, since there is no {option('history')}"
        )
        note = f'"{sensor}" has uploaded readings that are over a minute old by its clock. They {fate}.'
        return self._diagnostics.note("late", note)

    def _admit_or_hold(self, report: Report, time_s: float) -> str | None:
        may_wait = len(self.early) < MOST_EARLY
        if may_wait and self._sensors.known.isdisjoint(report.levels) and self.expects_a_site():
            self.early.append((report, time_s))
            return None
        return self._admit(report, time_s, may_wait=may_wait)

    def _cleaned(self, raw: dict[str, float]) -> tuple[dict[str, float], list[float]]:
        """Where levels are usually near 0 dB, as rtl_433's are, one just over that is no glitch."""
        levels, glitches = self.decoder.levels(raw)
        for level in filterfalse(isnan, levels.values()):
            self._usual_db += (level - self._usual_db) / USUAL_LEVELS
        if self._usual_db > -NEAR_ZERO_DB:
            near = {self.decoder.own_name(name): db for name, db in raw.items() if 0 <= db < NEAR_ZERO_DB}
            return levels | near, [level for level in glitches if level not in near.values()]
        return levels, glitches

    def _admit(
        self, report: Report, time_s: float, label: str | None = None, may_wait: bool = False
    ) -> str | None:
        if self._site.engine is None:
            self._diagnostics.count("before_set_up")
            return "Nothing is located until the site is set up."
        known = {name: level for name, level in report.levels.items() if name in self._sensors.known}
        if report.levels and not known:
            self._diagnostics.count("of_unknown_sensors")
        elif may_wait and not self.can_locate(report.tag):
            self.early.append((report, time_s))
        elif self._has_room_for(report.tag):
            self._inbox.put(report.tag, known, report.whole, time_s, label, report.sent_s is not None)
            if self.backlog:
                self.backlog.add(report.tag, known, time_s, self._age_s(report, time_s) > SEAM_S)
        else:
            self._diagnostics.count("turned_away")
            note = (
                f"Over {MAX_DEVICES:,} devices are heard at once, so new ones are turned away. Name yours "
                f"with {option('devices')}."
            )
            return self._diagnostics.note("full", note)
        if len(known) == len(report.levels) or (known and self.expects_a_site()):
            return None
        strangers = some_of(name for name in report.levels if name not in known)
        note = (
            f"These sensors are not in the model, so their levels are ignored: {strangers}. Add them to the "
            f"plan, or list them as aliases in {option('sensors')}."
        )
        if self._site.grows:
            note = f"These sensors are ignored until the model has been built with them: {strangers}."
        return self._diagnostics.note("sensor", note)

    def _has_room_for(self, tag: str) -> bool:
        """A place is kept for each device that was chosen by name."""
        present = self._inbox.devices
        if tag in present or not tag or self._devices.names(tag):
            return True
        return len(present) + sum(each not in present for each in self._devices.listed) < MAX_DEVICES

    def _record(self, report: Report, recorder: Collector) -> str | None:
        levels = {sensor: level for sensor, level in report.levels.items() if not isnan(level)}
        recorder.unit = self.decoder.cleaner.unit
        is_used = bool(levels) and recorder.hear(report.tag, levels, report.cell)
        self._diagnostics.count("recorded" if is_used else "between_recordings")
        survey = recorder.store
        if report.cell and isinstance(survey, SurveyLog) and survey.is_off_the_map(report.cell):
            note = f'The map has no cell "{report.cell}". It is recorded by name alone.'
            return self._diagnostics.note("cell", note)
        if self._sensors.known and (
            strangers := [name for name in levels if name not in self._sensors.known]
        ):
            note = f"These sensors are recorded, though the site does not list them: {some_of(strangers)}."
            return self._diagnostics.note("sensor", note)
        return None

    def _id_of(self, message: Report) -> str:
        if message.other_id and self._devices.names(message.other_id):
            return message.other_id
        if not self._shared_ids.is_another(message.tag, message.other_id):
            return message.tag
        note = (
            f'Several devices have the id "{shortened(message.tag)}", so all but one go by their addresses.'
        )
        self._diagnostics.note("id", note)
        return message.other_id

    def _pass_over(self, tag: str) -> str:
        """Tell the owner why. The sender's remark names no other device, as any program here may send."""
        self._diagnostics.count("of_other_devices")
        if self._devices.are_chosen or self._devices.is_excluded(tag):
            note = f'Passing over {self._devices.others}, such as "{self._devices.title_of(tag)}".'
            self._diagnostics.note("device", note)
        else:
            self._diagnostics.alarm(
                "device",
                "Devices are heard, but none is located until you choose it, since neighbours' are heard "
                f'too. Tick yours under "Set up" in the page, or name them with {option("devices")}. '
                f"To choose all, pass {option('devices', '*')}.",
            )
        return f'Passing over "{shortened(tag)}", which is not among the chosen devices.'

    def _sensor_with_tag(self, tag: str) -> str | None:
        return None if self._devices.names(tag) else sender_of(tag, self.decoder)

    def _rx_adj_to_add(self, sensor: str, rx_adj_db: float) -> float:
        """The companion retunes rxAdj every hour, which must not move anybody. So its changes are added."""
        if self._site.rx_adj_added:
            return rx_adj_db
        first_db = self._first_rx_adj_db
        if sensor not in first_db and len(first_db) < MAX_SENSORS:
            first_db[sensor] = rx_adj_db
            if self._site.first_rx_adj:
                self._site.first_rx_adj.save()
        return rx_adj_db - first_db.get(sensor, rx_adj_db)

    def _remark_on(self, glitches: list[float], unused: tuple[str, ...]) -> str | None:
        if glitches:
            note = (
                f"Dropped an impossible level, {glitches[0]:+g} dBm. If levels are not in dBm, say so with "
                f"{read_option('levels')}."
            )
            return self._diagnostics.note("glitch", note)
        return (
            self._diagnostics.note("keys", f"These keys are not used: {some_of(unused)}.") if unused else None
        )
