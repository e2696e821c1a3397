"""A scenario's survey, and readings with their truth."""

from dataclasses import dataclass

import numpy as np
import shapely

from locbin._common.arrays import Bools, Floats, Ints
from locbin._common.errors import LocbinError, did_you_mean
from locbin._common.limits import MAX_SURVEY_LEVELS
from locbin.model.survey import Survey
from locbin.runtime.frame import Frame
from locbin.simulation.radio import Radio
from locbin.simulation.scenario import Scenario, Targets
from locbin.simulation.visits import Visitors, anywhere
from locbin.simulation.walkways import Walkways
from locbin.site.cells import Cells, cells_of_plan
from locbin.site.places import Places
from locbin.site.plan import Plan

SURVEY_WINDOW_S = 10.0
# Streams of the seed, so that a change to the targets leaves the survey as it was.
SURVEY, CROWD, READINGS, BACKGROUND, BURSTS = range(10, 15)


# Where simulated targets are in each frame.

# Between runs of different head counts; long enough that a tracker starts afresh.
GAP_S = 600.0


@dataclass(frozen=True)
class GroundTruth:
    """One row per target and frame. `who` is the same for one transmitter throughout."""

    frame: Ints
    who: Ints
    places: Places
    time_s: Floats

    def only(self, rows: Bools) -> "GroundTruth":
        return GroundTruth(self.frame[rows], self.who[rows], self.places[rows], self.time_s)

    def with_fixed(self, places: Places) -> "GroundTruth":
        """With more targets that are there in every frame. They are numbered last."""
        frame, which = np.divmod(np.arange(len(self.time_s) * len(places)), max(len(places), 1))
        frame = np.append(self.frame, frame)
        who = np.append(self.who, self.who.max(initial=-1) + 1 + which)
        order = np.argsort(frame, kind="stable")
        return GroundTruth(
            frame[order], who[order], Places.joined([self.places, places[which]])[order], self.time_s
        )


def ground_truth_of(plan: Plan, cells: Cells, targets: Targets, rng: np.random.Generator) -> GroundTruth:
    if targets.mode == "walk":
        return _walking(plan, targets, rng)
    if targets.mode == "visits":
        return _visiting(Visitors(plan, cells, targets, rng), targets)
    counts = np.resize(targets.count, targets.frames)
    if targets.mode == "anywhere":
        places = anywhere(cells, int(counts.sum()), rng)
    elif counts.max() > len(cells):
        raise LocbinError(f"targets.count is {counts.max()}, and the plan has only {len(cells)} cells.")
    else:
        places = cells.places[np.concatenate([rng.choice(len(cells), k, replace=False) for k in counts])]
    frames = np.arange(targets.frames)
    return GroundTruth(np.repeat(frames, counts), np.arange(len(places)), places, frames * targets.frame_s)


def _walking(plan: Plan, targets: Targets, rng: np.random.Generator) -> GroundTruth:
    """One walk for each count."""
    ways = Walkways(plan, targets.speed_m_s)
    step_s = targets.frame_s
    walkers = [frames for frames, count in _turns(targets) for _ in range(count)]
    walks = [ways.roam(np.arange(len(frames)) * step_s, len(frames) * step_s, rng) for frames in walkers]
    return _in_order(targets, list(range(len(walkers))), walkers, walks)


def _visiting(visitors: Visitors, targets: Targets) -> GroundTruth:
    """One run of visits for each count."""
    visits = [
        (visit, frames) for frames, most in _turns(targets) for visit in visitors.visits(most, len(frames))
    ]
    present = [frames[visit.first :][: len(visit.places)] for visit, frames in visits]
    return _in_order(
        targets, [visit.who for visit, _ in visits], present, [visit.places for visit, _ in visits]
    )


def _turns(targets: Targets) -> list[tuple[Ints, int]]:
    return list(
        zip(np.array_split(np.arange(targets.frames), len(targets.count)), targets.count, strict=True)
    )


def _in_order(targets: Targets, who: list[int], frames: list[Ints], places: list[Places]) -> GroundTruth:
    frame = np.concatenate([np.empty(0, dtype=int), *frames])
    each = np.repeat(who, [len(part) for part in frames]).astype(int)
    time_s = np.concatenate(
        [part * targets.frame_s + GAP_S * i for i, (part, _) in enumerate(_turns(targets))]
    )
    order = np.lexsort((each, frame))
    return GroundTruth(frame[order], each[order], Places.joined([Places.on("", []), *places])[order], time_s)


@dataclass(frozen=True)
class SimulatedReadings:
    """Frames × sensors, and who was where."""

    level_dbm: Floats
    truth: GroundTruth

    def frames(self) -> list[Frame]:
        times = self.truth.time_s.tolist()
        return [Frame(str(i), levels, times[i]) for i, levels in enumerate(self.level_dbm)]


class Simulator:
    def __init__(self, scenario: Scenario) -> None:
        if not len(scenario.sensors):
            raise LocbinError("the scenario has no [[sensors]]. Add some, or let `locbin place` choose them.")
        self.scenario = scenario
        self.radio = Radio(scenario)
        self.cells: Cells = cells_of_plan(scenario.plan)
        rows = max(
            len(self.cells) * scenario.survey.windows, scenario.targets.frames * max(scenario.targets.count)
        )
        if rows * len(scenario.sensors) > MAX_SURVEY_LEVELS:
            raise LocbinError(
                f"the scenario would make over {MAX_SURVEY_LEVELS:,} levels. Lower windows or frames."
            )

    def survey(self) -> Survey:
        """One transmitter stands in the middle of each cell in turn."""
        rng = np.random.default_rng([self.scenario.seed, SURVEY])
        cell = np.repeat(np.arange(len(self.cells)), self.scenario.survey.windows)
        power_mw = self.radio.faded_mw(self.radio.surveyed_dbm(self.cells.places).T[cell], rng)
        survey = Survey(
            self.scenario.sensors.names,
            self.radio.reported_dbm(power_mw, rng).astype(np.float32),
            self.cells.places[cell],
            np.array(self.cells.names)[cell],
            np.arange(len(cell)) * SURVEY_WINDOW_S,
        )
        if np.isnan(survey.level_dbm).all():
            raise LocbinError("no sensor hears anything. Lower propagation.sensitivity_dbm.")
        return survey[np.isfinite(survey.level_dbm).any(axis=1)]

    def recording(self) -> SimulatedReadings:
        scenario = self.scenario
        truth = ground_truth_of(
            scenario.plan, self.cells, scenario.targets, np.random.default_rng([scenario.seed, CROWD])
        )
        rng = np.random.default_rng([scenario.seed, READINGS])
        gains_db = rng.normal(
            scenario.targets.gain_db, scenario.propagation.transmit_spread_db, len(truth.who)
        )
        draws = np.random.default_rng([scenario.seed, BURSTS]).random(len(truth.who))
        truth = truth.only(draws < scenario.targets.on_air)
        gain_db = gains_db[truth.who]
        each_mw = self.radio.faded_mw(self.radio.later_dbm(truth.places).T + gain_db[:, None], rng)
        power_mw = np.zeros((scenario.targets.frames, len(scenario.sensors)))
        np.add.at(power_mw, truth.frame, each_mw)
        if scenario.targets.background:
            places, background_mw = self._background()
            power_mw += background_mw
            truth = truth.with_fixed(places[self._inside(places)])
        return SimulatedReadings(self.radio.reported_dbm(power_mw, rng), truth)

    def _background(self) -> tuple[Places, Floats]:
        """Where the fixed transmitters are, and their summed power in each frame."""
        targets = self.scenario.targets
        floors = self.scenario.plan.floor_names
        on = [floors[0] if source.floor is None else source.floor for source in targets.background]
        if lost := [floor for floor in on if floor not in floors]:
            raise LocbinError(
                f'targets.background: there is no floor "{lost[0]}". {did_you_mean(lost[0], floors)}'
            )
        places = Places(np.array([[source.x, source.y] for source in targets.background]), np.array(on))
        level_dbm = self.radio.later_dbm(places) + [source.gain_db for source in targets.background]
        rng = np.random.default_rng([self.scenario.seed, BACKGROUND])
        power_mw = np.zeros((targets.frames, 1))
        for column in level_dbm.T:
            power_mw = power_mw + self.radio.faded_mw(np.tile(column, (targets.frames, 1)), rng)
        return places, power_mw

    def _inside(self, places: Places) -> Bools:
        shapes = np.array(self.cells.shapes)[:, None]
        same_floor = self.cells.places.floor[:, None] == places.floor
        return np.asarray((shapely.intersects_xy(shapes, *places.xy_m.T) & same_floor).any(axis=0))
