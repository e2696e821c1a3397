"""Where simulated targets are in each frame."""

from dataclasses import dataclass

import numpy as np

from locbin._common.arrays import Bools, Floats, Ints
from locbin._common.errors import LocbinError
from locbin.simulation.scenario import Targets
from locbin.simulation.visits import Visitors, anywhere
from locbin.simulation.walkways import Walkways
from locbin.site.cells import Cells
from locbin.site.places import Places
from locbin.site.plan import Plan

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
