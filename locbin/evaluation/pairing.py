"""Putting a result and its truth on the same footing, frame by frame."""

from dataclasses import replace

import numpy as np
import shapely

from locbin._common.errors import LocbinError, counted, some_of
from locbin._common.feedback import log
from locbin._common.options import option
from locbin.evaluation.scores import NOBODY, Scores, TargetSet
from locbin.site.cells import Cells
from locbin.site.places import Places
from locbin.site.plan import Floor, Plan
from locbin.site.sensors import Names, Sensors


def paired(
    found: dict[str, TargetSet], truth: dict[str, TargetSet], cells: Cells | None
) -> list[tuple[TargetSet, TargetSet]]:
    """For each of the truth's frames, what was found and what was there."""
    if not found.keys() & truth.keys():
        raise LocbinError("they have no frame in common.")
    if unscored := len(found.keys() - truth.keys()):
        log.warning("Not scored, since the truth lacks them: %s of the result.", counted(unscored, "frame"))
    if absent := len(truth.keys() - found.keys()):
        log.warning(
            "Scored as if nobody was found, since the result lacks them: %s of the truth.",
            counted(absent, "frame"),
        )
    if _names_rooms(truth, found):
        return [(_by_room(found.get(frame, NOBODY)), real) for frame, real in truth.items()]
    reported = on_site([found.get(frame, NOBODY) for frame in truth], cells)
    pairs = list(zip(reported, on_site(list(truth.values()), cells), strict=True))
    _check_comparable(pairs)
    return pairs


def on_site(frames: list[TargetSet], cells: Cells | None) -> list[TargetSet]:
    """Return them with floors as the model names those, and with the positions of cells given by name."""
    if cells is None:
        return frames
    names = Names({name: i for i, name in enumerate(cells.names)})
    return [_on_site(targets, cells, names) for targets in frames]


def _names_rooms(truth: dict[str, TargetSet], found: dict[str, TargetSet]) -> bool:
    """Whether all that the truth gives is rooms, which the result has cut into cells."""
    named = {name for real in truth.values() for name in real.cell.tolist()}
    rooms = {name for targets in found.values() for name in targets.rooms}
    cells = {name for targets in found.values() for name in targets.cell.tolist()}
    has_positions = any(real.places.known.any() for real in truth.values())
    return len(named & rooms) > len(named & cells) and not has_positions


def _by_room(targets: TargetSet) -> TargetSet:
    nowhere = replace(targets.places, xy_m=np.full_like(targets.places.xy_m, np.nan))
    return replace(TargetSet.at(nowhere), cell=np.array(targets.rooms, dtype=str), status=targets.status)


def _on_site(targets: TargetSet, cells: Cells, names: Names) -> TargetSet:
    xy_m = targets.places.xy_m.copy()
    floor = targets.places.floor.astype(object)
    floors = cells.places.floors
    name = targets.cell.astype(object)
    for i in np.flatnonzero(~targets.places.known):
        cell = names.get(f"{name[i]} ({floor[i]})", names.get(name[i]))
        if cell is not None:
            xy_m[i] = cells.places.xy_m[cell]
            floor[i] = cells.places.floor[cell]
            name[i] = cells.names[cell]
    if len(floors) == 1:
        floor[:] = floors[0]
    if lost := [
        each
        for each, on, at_m in zip(name, floor, xy_m, strict=True)
        if on not in floors and np.isnan(at_m[0])
    ]:
        raise LocbinError(f'"{lost[0]}" is no cell of the model, so it has no position. Give its x and y.')
    if strange := [name or "(none)" for name in floor if name not in floors]:
        raise LocbinError(f"a target is on floor {strange[0]}, and the model has floors {some_of(floors)}.")
    places = Places(xy_m, floor.astype(str))
    return replace(targets, places=places, cell=name.astype(str), by_name=not targets.places.known.any())


def _check_comparable(pairs: list[tuple[TargetSet, TargetSet]]) -> None:
    sides = [Places.joined([pair[side].places for pair in pairs]) for side in (0, 1)]
    named = [any((pair[side].cell != "").any() for pair in pairs) for side in (0, 1)]
    if all(map(len, sides)) and not (all(places.known.any() for places in sides) or all(named)):
        raise LocbinError(
            "one of the two tables has only names of cells, and the other only positions. Pass a "
            f"{option('model')} that has both."
        )
    floors = [set(places.floors) - {""} for places in sides]
    if all(floors) and not floors[0] & floors[1]:
        raise LocbinError(
            f"they have no floor's name in common: {some_of(sorted(floors[0]))} against "
            f"{some_of(sorted(floors[1]))}."
        )


def outline_of(scores: Scores) -> tuple[Plan, Cells, Sensors]:
    """A site for a map without a model: on each floor, the area that the truth covers."""
    floors = dict(list(scores.truths.dropna(subset="x").groupby("floor")))
    if not floors:
        raise LocbinError(f"{option('map')} needs a truth with positions.")
    spots = [rows[["x", "y"]].to_numpy(float) for rows in floors.values()]
    places = Places(np.array([xy[0] for xy in spots]), np.array(list(floors)))
    cells = Cells(
        tuple(floors), tuple(shapely.box(*xy.min(axis=0) - 1, *xy.max(axis=0) + 1) for xy in spots), places
    )
    return Plan(floors=tuple(Floor(name) for name in floors)), cells, Sensors.unplaced(())
