"""Home Assistant's Bermuda integration, asked again and again what its scanners have heard."""

from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from math import inf
from pathlib import Path
from threading import Event

from pydantic import BaseModel, TypeAdapter

from locbin._common.errors import LocbinError
from locbin.formats.remembered import Remembered
from locbin.formats.wire.bermuda import Dump, Scanner, parse_dump
from locbin.formats.wire.messages import Message, Presence, Report
from locbin.live.census import SensorArea
from locbin.live.service import Service
from locbin.live.session import Job
from locbin.network.home_assistant import Ask, RefusedError

# Home Assistant's recorder stores each call. A reply has a link's last ten levels, so none is missed.
POLL_S = 2.0
# The whole reply has every passer-by, so it is asked for seldom if a shorter one has all that is followed.
POLLS_PER_WHOLE = 15
# Home Assistant logs each refusal, and may ban an address for many.
POLLS_AFTER_REFUSAL = 30
POLLS_WHEN_DEAF = 30
# A scanner that has heard nothing at all for this long, while another has, is down.
SILENT_S = 60.0


class Bermuda:
    """A level stays in the reply for ever, so only one with a new stamp is a reading.

    No request names a device, since a phone's address is its secret key, and requests are stored.
    """

    def __init__(self, ask: Ask, memory: Path) -> None:
        self._ask = ask
        # The addresses that a short reply must have, or None if it lacked some.
        self._wanted: set[str] | None = None
        self._polls_to_whole = 0
        self._polls_to_skip = 0
        self._polls_unchanged = 0
        self._last_seen = 0.0
        # The rest is the loop's.
        self._scanners = Scanners(memory)
        self._stamps: dict[tuple[str, str], float] = {}
        self._newest_stamp = inf

    def start(self, service: Service, resources: ExitStack) -> Job:
        self.poll(service, is_first=True)
        return partial(self._keep_polling, service)

    def poll(self, service: Service, is_first: bool = False) -> None:
        self._polls_to_skip = max(self._polls_to_skip - 1, 0)
        if self._polls_to_skip:
            return
        try:
            dump = self._dump()
            self._check_for_life(dump)
            service.mailbox.offer(partial(self._take, service, dump, service.clock()))
        except LocbinError as error:
            trouble = f"Home Assistant: {error}"
            if isinstance(error, RefusedError):
                if is_first:
                    raise LocbinError(trouble) from None
                self._polls_to_skip = POLLS_AFTER_REFUSAL
                trouble += " Trying again each minute."
            self._polls_to_whole = 0
            service.mailbox.offer(partial(self._fail, service, trouble))

    def _keep_polling(self, service: Service, stop: Event) -> None:
        while not stop.wait(POLL_S):
            self.poll(service)

    def _dump(self) -> Dump:
        self._polls_to_whole -= 1
        if self._wanted and self._polls_to_whole > 0:
            dump = parse_dump(self._ask({"configured_devices": True}))
            if self._wanted <= {*dump.scanners, *dump.devices}:
                return dump
            self._wanted = None
        dump = parse_dump(self._ask({}))
        if self._polls_to_whole <= 0:
            self._polls_to_whole = POLLS_PER_WHOLE
            self._wanted = {*dump.scanners, *dump.devices}
        return dump

    def _check_for_life(self, dump: Dump) -> None:
        """Some radio is always about, so a home in which nothing at all is heard has lost its scanners."""
        if not dump.scanners:
            raise LocbinError("Bermuda has no scanner. It may still be starting. Trying again.")
        last_seen = max(scanner.last_seen for scanner in dump.scanners.values())
        self._polls_unchanged = self._polls_unchanged + 1 if 0 < last_seen == self._last_seen else 0
        self._last_seen = last_seen
        if self._polls_unchanged >= POLLS_WHEN_DEAF:
            raise LocbinError("no scanner has heard anything for a minute. Check that they are online.")

    def _fail(self, service: Service, trouble: str) -> None:
        """Every sensor is offline meanwhile, so that nobody is taken to have left."""
        service.diagnostics.alarm("home assistant", trouble)
        self._newest_stamp = inf
        for name in service.sensors.names:
            service.sensors.note_presence(name, False)

    def _take(self, service: Service, dump: Dump, came_s: float) -> None:
        advice = "Bermuda follows no device yet. Choose some in its settings in Home Assistant."
        service.diagnostics.alarm("home assistant", None if dump.devices else advice)
        names = self._scanners.names_of(dump.scanners, service)
        census = service.census
        known = census.is_complete, census.followed
        census.announce(self._scanners.areas, {device.tag: device.name for device in dump.devices.values()})
        if known != (True, census.followed):
            service.choose_devices()
        missing = [Presence(name, False) for name in self._scanners.areas.keys() - names.values()]
        service.intake.take("Home Assistant", lambda: [*self._news(dump, names), *missing], came_s)

    def _news(self, dump: Dump, names: dict[str, str]) -> list[Message]:
        newest = dump.newest_stamp
        # At first, after a gap, or once the machine's clock has begun again, nothing shows what is new.
        if newest < self._newest_stamp - SILENT_S:
            self._stamps = {}
            self._newest_stamp = newest
        news: list[Message] = [
            Presence(names[address], not 0 < scanner.last_seen < newest - SILENT_S)
            for address, scanner in dump.scanners.items()
        ]
        stamps = {}
        for device in dump.devices.values():
            for scanner, stamp, level_dbm in sorted(device.adverts):
                link = device.tag, scanner
                if stamp > self._stamps.get(link, self._newest_stamp) and scanner in dump.scanners:
                    news.append(Report(device.tag, {names[scanner]: level_dbm}, whole=False, turn_s=POLL_S))
                stamps[link] = max(stamp, self._stamps.get(link, stamp))
        self._stamps = stamps
        self._newest_stamp = newest
        return news


class _Known(BaseModel):
    """A scanner keeps its first name. `moved_s` is when it came from another area, in epoch seconds."""

    name: str
    area: str = ""
    area_id: str = ""
    floor: str = ""
    moved_s: float = 0.0


class Scanners:
    """Bermuda's scanners by their addresses, kept in a file. `areas` has those that turned up in this run."""

    def __init__(self, path: Path) -> None:
        self.areas: dict[str, SensorArea] = {}
        self._file = Remembered(path, TypeAdapter(dict[str, _Known]))
        self._known = self._file.facts

    def names_of(self, scanners: Mapping[str, Scanner], service: Service) -> dict[str, str]:
        """Return each one's name as a sensor. A plan may have it by its first, its present or its address."""
        names = {}
        for address, scanner in scanners.items():
            taken = {self._known[other].name for other in scanners.keys() & self._known.keys()}
            first = f"{scanner.name} {address}" if scanner.name in taken else scanner.name
            known = self._known.setdefault(address, _Known(name=first))
            self._follow(known, scanner, service)
            choices = (known.name, *({scanner.name} - taken), address)
            names[address] = next(filter(service.site.decoder.knows, choices), known.name)
            self.areas[names[address]] = SensorArea(known.area or known.name, known.floor, known.moved_s)
        self._file.save()
        return names

    def _follow(self, known: _Known, scanner: Scanner, service: Service) -> None:
        subject = f"area of {known.name}"
        if not scanner.area:
            if known.area:
                note = (
                    f"{known.name} has no area in Home Assistant now, so it is taken to be in {known.area}."
                )
                service.diagnostics.note(subject, note)
            return
        if known.area_id not in ("", scanner.area_id):
            known.moved_s = service.clock.calendar()
            service.diagnostics.note(
                subject,
                f"{known.name} has moved from {known.area} to {scanner.area}, so its levels in older lessons "
                f"are not used. Teach the rooms again, and remove the lessons of any that is gone.",
            )
        known.area = scanner.area
        known.area_id = scanner.area_id
        known.floor = scanner.floor
