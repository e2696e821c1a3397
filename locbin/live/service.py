"""The one loop of `live`, which alone owns the sensors, the devices, the model and what is published.

Other threads reach it through its mailbox. A test needs none: it calls `step`, on a clock of its own.
"""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import count
from math import inf, isnan
from pathlib import Path
from threading import Event

from locbin._common.errors import LocbinError
from locbin._common.feedback import log, work_under_way, working
from locbin.formats.output.live_files import ReadingsLog, SurveyLog
from locbin.formats.output.results import Record
from locbin.formats.phone_ids import shortened
from locbin.formats.site_state import NOBODY, Entry
from locbin.formats.wire.messages import Message
from locbin.formats.wire.topics import Topics
from locbin.history.database import History
from locbin.live.backlog import Backlog
from locbin.live.census import Census, SensorArea
from locbin.live.chronicle import Chronicle
from locbin.live.clock import Clock
from locbin.live.collector import LESSON, SURVEY, TAP, Collector, Recipe, Store
from locbin.live.diagnostics import Diagnostics
from locbin.live.inbox import Gathered, Inbox, Timers
from locbin.live.intake import Intake
from locbin.live.learning import Learning
from locbin.live.lessons import Lessons
from locbin.live.mailbox import BusyError, Mailbox
from locbin.live.presence import RoomPresence
from locbin.live.publisher import Publish, Publisher
from locbin.live.sensor_status import OFFLINE, ONLINE, SensorStatus
from locbin.live.site import Site
from locbin.maps.extent import Extent
from locbin.maps.page.outlines import site_record
from locbin.training.areas import room_to_teach

TICK_S = 0.1
# A frame is answered after so many messages at most.
TASKS_A_FRAME = 200
# A site that could not be built is tried again after a pause, which doubles up to the second of these.
FIRST_RETRY_S = 5.0
LONGEST_RETRY_S = 300.0
# A page that has waited this long is shown the state that was last asked for.
PAGE_PATIENCE_S = 3.0
OUTSIDE = 'Devices that few sensors hear, such as "{}", are taken to be outside.'

# It runs beside the loop. It is given the sensors' areas, and whether the user has just saved the plan.
Build = Callable[[dict[str, SensorArea], bool], Site]


class Service:
    """Set the optional parts, and then `start` it."""

    def __init__(self, build: Build, census: Census, timers: Timers, clock: Clock) -> None:
        self.census = census
        self.clock = clock
        self.timers = timers
        self.mailbox = Mailbox()
        self.diagnostics = Diagnostics()
        self.sensors = SensorStatus(clock)
        self.inbox = Inbox(self.sensors, timers, clock)
        self.intake = Intake(census, self.sensors, self.inbox, self.diagnostics, clock)
        self.intake.expects_a_site = self._expects_a_site
        self.chronicle = Chronicle(census.devices.title_of, self.diagnostics, clock)
        self.presence = RoomPresence(self.chronicle, timers, self.sensors, clock)
        self.collector: Collector | None = None
        self.learning: Learning | None = None
        self.publisher: Publisher | None = None
        self.log: ReadingsLog | None = None
        self.advice = ""
        self.on_tick: list[Callable[[], None]] = [self._listen, self.chronicle.tick]
        self._build = build
        self._builds = 0
        # By whether frames are tagged: whether what they need is compiled, once that has begun.
        self._is_warm: dict[bool, bool] = {}
        self._built_on: object = None
        self._retry_s = inf
        self._pause_s = FIRST_RETRY_S
        self._labels = count()
        self._rests_on_the_broker = False
        self._tick_s = -inf
        self._page_s = clock.calendar()

    def collect(self, recipe: Recipe, store: Store) -> None:
        self.collector = Collector(recipe, store, self.diagnostics, self.clock)
        self.on_tick.append(self.collector.tick)
        if recipe.name == SURVEY.name:
            self.intake.recorder = self.collector

    def learn(self) -> None:
        self.learning = Learning(self.mailbox, self.diagnostics, self.clock)
        self.intake.on_link = self.learning.hear_link
        self.on_tick.append(self.learning.tick)
        self.collect(TAP._replace(longest_s=self.timers.hold_s), self.learning)

    def publish_by(self, publish: Publish, topics: Topics, folder: Path, gives_way: bool = False) -> None:
        self.publisher = Publisher(
            publish,
            topics,
            self.census.devices,
            self.sensors,
            self.diagnostics,
            self.presence,
            folder,
            gives_way,
        )
        self.on_tick.append(self.publisher.tick)
        self.chronicle.on_event.append(self.publisher.tell_event)

    def compile_beside_the_loop(self) -> None:
        """Have the first readings of each kind wait for the compiler, while the loop goes on."""
        self.intake.can_locate = self._can_locate

    def keep_history(self, history: History) -> None:
        self.chronicle.keep_in(history)
        backlog = Backlog(
            self.chronicle, self.sensors.until_s, self.mailbox, self.timers, self.diagnostics, self.clock
        )
        self.intake.backlog = backlog
        self.intake.clocks.on_wrong = backlog.retract
        self.on_tick.append(backlog.tick)

    def start(self) -> None:
        """Build the first site at once, so that a mistake in its files is an error."""
        self._built_on = self._grounds()
        self.site = self._build(self.census.areas(), False)
        if self.log and self.site.engine:
            self.log.open_for(self.site.decoder)
        self._use(self.site)
        self.state()

    def run(self, stop: Event) -> None:
        self.mailbox.worker = ThreadPoolExecutor(1, "locbin-worker")
        self.chronicle.start()
        try:
            while not stop.is_set():
                self.step(TICK_S)
        finally:
            self.finish()
        if unwritten := self.diagnostics.causes("log", "store", "model", "history"):
            raise LocbinError(
                f"Some data could still not be written when locbin stopped, and is lost. {unwritten}"
            )

    def step(self, patience_s: float = 0.0) -> bool:
        """Take messages, waiting that long for one, and answer a frame. Return whether one was due."""
        self.mailbox.run(TASKS_A_FRAME, min(patience_s, self.inbox.next_due_s() - self.clock()))
        if self.clock() >= self._tick_s:
            self.tick()
        return self._answer_next()

    def tick(self) -> None:
        self._tick_s = self.clock() + TICK_S
        for left in self.inbox.departures():
            self._answer(left)
        for tick in self.on_tick:
            tick()
        self._write_log()
        if not self._builds and (self._grounds() != self._built_on or self.clock() >= self._retry_s):
            self.rebuild()
        if not self._expects_a_site():
            self.intake.take_early()

    def finish(self) -> None:
        """Answer all that was accepted, and complete the files."""
        self.mailbox.close()
        self.intake.take_early(is_last=True)
        while self._answer_next(is_last=True):
            pass
        if self.collector:
            self.collector.end()
            self.collector.tick()
        if self.learning:
            self.learning.tick(is_last=True)
        if self.intake.backlog:
            self.intake.backlog.tick(is_last=True)
        self._write_log()
        self.chronicle.finish()
        if self.publisher:
            self.publisher.tick()
        self.state()

    def rebuild(self, is_saved: bool = False) -> Future[None]:
        """Build the site anew beside the loop. The future is done once the loop has tried to use it."""
        self._built_on = self._grounds()
        self._retry_s = inf
        self._builds += 1
        if self.learning:
            self.learning.tick(is_last=True)
        pupil = self.site.pupil
        areas = self.census.areas()
        kinds = list(self._is_warm)
        done = Future[None]()

        def build() -> Site:
            if pupil:  # The next model is made from the file, so that must hold all that was learnt.
                pupil.save()
            with working("building the model"):
                site = self._build(areas, is_saved)
                if site.engine:  # Another model may need other loops.
                    for is_tagged in kinds:
                        site.engine.warm_up(is_tagged)
            return site

        self.mailbox.in_the_background(build, partial(self._take_site, done))
        return done

    def take_from_broker(self, topic: str, parse: Callable[[], list[Message]], came_s: float) -> None:
        readings = self.diagnostics.counts["readings"]
        with suppress(LocbinError):
            self.intake.take(topic, parse, came_s)
        self._rests_on_the_broker |= self.diagnostics.counts["readings"] > readings

    def replay(self, tag: str, levels: dict[str, float], time_s: float, label: str) -> None:
        """A file can wait for each frame's answer, so none is skipped."""
        self.intake.replay(tag, levels, time_s, label)
        while tag in self.inbox.devices and self.inbox.devices[tag].wholes:
            self._answer_next()

    def state(self) -> Record:
        engine = self.site.engine
        collector = self.collector
        state = dict(NOBODY)
        if engine:
            state = engine.site_state.snapshot() | {"expect": engine.expectation}
            state["devices"] = self.census.roll_call(target["target"] for target in state["targets"])
            for device in state["devices"]:
                device["is_outside"] = device["target"] in engine.site_state.outside
        if collector and self.intake.recorder and isinstance(collector.store, SurveyLog):
            survey = collector.state() | {"file": collector.store.name}
            state = {"survey": survey, "levels": collector.levels(), "faults": {}}
        elif collector and self.learning and self.site.pupil:
            state["learning"] = collector.state() | self.learning.state()
        elif collector and engine and self.site.grows:
            rooms = {room: collector.store.windows[room] > 0 for room in engine.site_state.rooms.names}
            teaching = collector.state() | {"rooms": rooms, "next": room_to_teach(engine.trained)}
            state["teaching"] = teaching | {"room": teaching["cell"]}
        state["faults"] = state["faults"] | self.sensors.faults()
        state["has_history"] = self.chronicle.history is not None
        record = self.diagnostics.record()
        pending = {
            "waiting": self.inbox.waiting + len(self.intake.early),
            "not_logged": self.log and self.log.lost + self.log.unwritten,
            "messages_with_no_room": self.mailbox.refused,
            **self.chronicle.counts(),
        }
        record["counts"] |= {what: number for what, number in pending.items() if number}
        self._snapshot = state | {"advice": self.advice, "input": record, "started": self._page_s}
        return self._snapshot

    def snapshot(self) -> Record:
        """Return the state, in any other thread. If the loop is busy, it says with what."""
        with suppress(BusyError):
            self.mailbox.ask(self.state, PAGE_PATIENCE_S)
        return self._snapshot | {"working": work_under_way(self.clock())}

    def heard(self) -> Record:
        """Return what the page for setting up offers."""
        return {
            "sensors": list(map(self.site.decoder.own_name, self.census.sensors())),
            "devices": self.census.candidates(),
            "away_s": self.census.away_s,
            "is_locating": self.site.engine is not None,
            "working": work_under_way(self.clock()),
            "alarms": self.diagnostics.alarms_but("device"),  # That page has a step for choosing them.
        }

    def _listen(self) -> None:
        """A broker that is away makes locbin deaf, unless all readings come by another way."""
        has_another_way = self.diagnostics.counts["readings"] and not self._rests_on_the_broker
        is_cut_off = self.publisher and not self.publisher.is_speaking and not has_another_way
        is_possible = bool(self.site.engine and not is_cut_off and not self.sensors.are_all_down)
        self.presence.listen(is_possible, self._awaits_a_first_fix)

    def _awaits_a_first_fix(self, tag: str) -> bool:
        device = self.inbox.devices.get(tag)
        return isnan(device.time_s) if device else any(report.tag == tag for report, _ in self.intake.early)

    def _can_locate(self, tag: str) -> bool:
        is_tagged = bool(tag)
        if is_tagged not in self._is_warm and self.site.engine and self.mailbox.worker:
            self._is_warm[is_tagged] = False
            warm_up = partial(self.site.engine.warm_up, is_tagged)
            self.mailbox.in_the_background(warm_up, lambda _: self._begin_locating(is_tagged))
        return self._is_warm.get(is_tagged, False)

    def _begin_locating(self, is_tagged: bool) -> None:
        self._is_warm[is_tagged] = True
        self.intake.take_early()

    def _grounds(self) -> object:
        """Return all that a site with no plan rests on. Any other changes only when the page saves it."""
        if self.collector and self.collector.recipe.name == LESSON.name:
            return self.census.areas(), self.collector.revision
        return None

    def _expects_a_site(self) -> bool:
        is_outgrown = self.site.grows and (self.census.is_settling or self._grounds() != self._built_on)
        return bool(self._builds or is_outgrown)

    def _take_site(self, done: Future[None], outcome: Future[Site]) -> None:
        self._builds -= 1
        try:
            self._use(outcome.result())
            self._pause_s = FIRST_RETRY_S
        except Exception as error:  # The page must stay up, to mend the site from.
            log.debug("The site could not be built.", exc_info=True)
            self.diagnostics.alarm("site", "The change is not in use yet. Trying again.", error)
            self._retry_s = self.clock() + self._pause_s
            self._pause_s = min(2 * self._pause_s, LONGEST_RETRY_S)
        if self.learning:
            self.learning.is_paused = bool(self._builds or not self.site.pupil)
        done.set_result(None)

    def _use(self, site: Site) -> None:
        engine = site.engine
        self.sensors.use(site.decoder)
        if engine and self.site.engine and site is not self.site:
            engine.take_over(self.site.engine, self.sensors.presence)
        if site.page != self.site.page:
            self._page_s = self.clock.calendar()
        self.site = site
        self.diagnostics.alarm("site", site.alarm)
        self.diagnostics.withdraw("sensor")
        if self.learning and engine and site.pupil:
            self.learning.use(engine, site.pupil)
        if self.collector and isinstance(self.collector.store, Lessons):
            self.collector.store.rooms = engine.site_state.rooms.names if engine else ()
        if self.intake.backlog and engine:
            self.intake.backlog.engine = engine
            self.chronicle.use(site_record(Extent.of(engine.trained)))
        self.choose_devices()
        self.intake.take_early()

    def choose_devices(self) -> None:
        """Follow those that the site's files and its sources now name, and let the others go."""
        devices = self.census.devices
        had_chosen = devices.are_chosen
        devices.choose(self.site.ticked, self.census.followed)
        self.intake.use(self.site)
        self.diagnostics.withdraw("device")
        for tag in [tag for tag in self.inbox.devices if devices.tag_for(tag, "", had_chosen) != tag]:
            self.inbox.dismiss(tag)
        if self.site.engine and self.census.is_complete:
            self.presence.use(
                self.site.engine.site_state, lambda tag: devices.tag_for(tag, "", had_chosen) == tag
            )
            if self.publisher:
                self.publisher.use(self.site.engine.site_state)

    def _answer_next(self, is_last: bool = False) -> bool:
        while (taken := self.inbox.take(is_last)) is not None:
            self.diagnostics.count(self._answer(taken), taken.readings)
            if not taken.is_skipped:
                return True
        return False

    def _answer(self, taken: Gathered) -> str:
        """Return what became of its readings."""
        engine = self.site.engine
        if engine is None:
            return "before_set_up"
        heard_by = [name for name, level in taken.levels.items() if not isnan(level)]
        if taken.levels and self.sensors.known.isdisjoint(taken.levels):
            return "of_unknown_sensors"
        if taken.tag and heard_by and all(self.sensors.of(name) == OFFLINE for name in heard_by):
            return "of_offline_sensors"  # They went down while it waited, and its fix would be a departure.
        levels = taken.levels
        time_s = taken.time_s
        if taken.label is None:  # Rounded as the log has them, so that the log gives the same answers.
            levels = {name: round(level, 2) for name, level in levels.items()}
            time_s = round(time_s, 3)
        frame = engine.frame_of(taken.label or str(next(self._labels)), levels, time_s, taken.tag)
        if self.log:
            self.log.add(frame, self.site.decoder)
            if self.log.unwritten == 1:  # After a failure, the next tick tries again.
                self._write_log()
        if taken.is_skipped:
            return "skipped_to_keep_up"
        with working("locating"):
            entry = engine.answer(frame, self.sensors.presence)
        self._hand_on(entry, taken)
        if not taken.readings:
            engine.pipeline.forget(frame.tag)
        return "located"

    def _hand_on(self, entry: Entry, taken: Gathered) -> None:
        self.diagnostics.count("fixes")
        if entry.is_outside:
            self.diagnostics.count("taken_to_be_outside")
            self.diagnostics.note("outside", OUTSIDE.format(shortened(taken.tag)))
        # A neighbour's phone is heard from outside too, and is nobody's business.
        is_stranger = entry.is_outside and not (self.publisher and self.publisher.follows(taken.tag))
        longest_gap_s = inf if taken.label is None else self.timers.away_s
        has_changed_room = not is_stranger and self.presence.note(entry, longest_gap_s)
        if self.publisher:
            self.publisher.tell(entry, taken.readings, has_changed_room)
        levels = {}
        if self.learning and self.site.pupil:
            self.learning.unit = self.site.decoder.cleaner.unit
            levels = self.learning.hear(entry.fix)
        elif self.site.grows and not all(map(isnan, taken.levels.values())):
            # A sensor that is down is left out, since its silence says nothing of the room.
            heard = zip(self.sensors.names, entry.heard_dbm.tolist(), strict=True)
            levels = {name: level for name, level in heard if self.sensors.of(name) in (ONLINE, None)}
        if self.collector and levels:
            self.collector.hear(taken.tag, levels)

    def _write_log(self) -> None:
        if self.log and self.log.unwritten:
            with self.diagnostics.alarm_on_failure(
                "log", "The log cannot be written now. locbin keeps its rows, and tries again."
            ):
                self.log.flush()
