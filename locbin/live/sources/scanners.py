"""Bermuda's scanners, by their addresses. A name can change at a reboot, and an area can go missing."""

from collections.abc import Mapping
from pathlib import Path

from pydantic import BaseModel, TypeAdapter

from locbin.formats.remembered import Remembered
from locbin.formats.wire.bermuda import Scanner
from locbin.live.census import SensorArea
from locbin.live.service import Service


class _Known(BaseModel):
    """A scanner keeps its first name. `moved_s` is when it came from another area, in epoch seconds."""

    name: str
    area: str = ""
    area_id: str = ""
    floor: str = ""
    moved_s: float = 0.0


class Scanners:
    """They are kept in a file from run to run. `areas` has those that have turned up in this one."""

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
