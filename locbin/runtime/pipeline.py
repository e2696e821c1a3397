"""Locating a run of frames, with an eye on the sensors' health."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice

import numpy as np

from locbin._arrays import Bools
from locbin._runner import Runner
from locbin._threads import one_thread
from locbin.runtime.frame import Fix, Frame
from locbin.runtime.health import ERRATIC, OFFSET, SILENT, STRENGTH, STUCK, Checkup, Fault, check_sensors
from locbin.runtime.locator import Locator
from locbin.runtime.options import Options
from locbin.training.dictionary import Trained

# Each block is checked on its own, so that a fault may come and go, and blocks may run anywhere.
BLOCK = 100
SAMPLE = 20
BLOCKS_PER_TASK = 2

Checked = tuple[Fix, tuple[Fault, ...]]


def locate_all(
    trained: Trained, options: Options, present: Bools, frames: Iterable[Frame], runner: Runner
) -> Iterator[Checked]:
    """Each frame's fix, with the faults found in its block."""
    locator = _locator(trained, options, present)
    blocks = _blocks(_less_offsets(frame, locator) for frame in frames)
    if runner.is_serial:
        results = runner.map(partial(_locate_block, locator), blocks)
    else:
        tasks = iter(lambda: list(islice(blocks, BLOCKS_PER_TASK)), [])
        results = runner.map(partial(_locate_blocks, trained, options, present), tasks)
    for checked in results:
        yield from checked


class Watch:
    """Locates frames as they arrive. The sensors are checked now and then, on the latest frames."""

    def __init__(self, trained: Trained, options: Options, present: Bools | None = None) -> None:
        self.locator = _locator(trained, options, present)
        self.checkup = Checkup(self.locator, (), np.zeros(len(trained.sensors)), [])
        self._latest: deque[Frame] = deque(maxlen=BLOCK)
        self._until_check = SAMPLE

    def locate(self, frame: Frame) -> Checked:
        frame = _less_offsets(frame, self.locator)
        with one_thread():
            if self._until_check == 0:
                self.checkup = check_sensors(
                    self.locator, [self._latest[i] for i in _sample(len(self._latest))]
                )
                self._until_check = BLOCK
            self._latest.append(frame)
            self._until_check -= 1
            return self.checkup.locate(frame), self.checkup.faults


@dataclass
class FaultLog:
    """What was found over a run: per sensor and kind, how many frames, and the mean level."""

    names: tuple[str, ...]
    frames: int = 0
    _seen: dict[tuple[int, str, bool], tuple[int, float]] = field(default_factory=dict)

    def add(self, faults: tuple[Fault, ...]) -> list[str]:
        """Count one frame's faults, and describe those that are new."""
        self.frames += 1
        new = []
        for fault in faults:
            key = (fault.sensor, fault.kind, fault.corrected)
            if key not in self._seen:
                new.append(self.describe(fault))
            count, total = self._seen.get(key, (0, 0.0))
            self._seen[key] = (count + 1, total + fault.level_db)
        return new

    def summary(self) -> list[str]:
        return [
            self.describe(
                Fault(sensor, kind, total / count, corrected), f" in {count:,} of {self.frames:,} frames"
            )
            for (sensor, kind, corrected), (count, total) in self._seen.items()
        ]

    def describe(self, fault: Fault, extent: str = "") -> str:
        name, level_db = self.names[fault.sensor], fault.level_db
        if fault.kind == STRENGTH:
            way = "stronger" if level_db > 0 else "weaker"
            return f"The targets seem {abs(level_db):.1f} dB {way} than the survey's{extent}. Pass --gain."
        finding = {
            SILENT: "is silent",
            STUCK: f"is stuck at {level_db:g} dBm",
            OFFSET: f"reads {abs(level_db):.1f} dB too {'high' if level_db > 0 else 'low'}",
            ERRATIC: "disagrees with the others",
        }[fault.kind]
        remedy = f" To correct it, pass --offset {name}={level_db:.1f} or --offset auto." * (
            fault.kind == OFFSET
        )
        return f'Sensor "{name}" {finding}, and is ' + (
            f"corrected{extent}." if fault.corrected else f"left out{extent}.{remedy}"
        )


def _locator(trained: Trained, options: Options, present: Bools | None) -> Locator:
    return Locator(trained, options, options.listening(trained.sensors, present))


def _less_offsets(frame: Frame, locator: Locator) -> Frame:
    if not locator.options.offsets_db:
        return frame
    return replace(frame, level_dbm=frame.level_dbm - locator.known_offset_db)


def _blocks(frames: Iterator[Frame]) -> Iterator[list[Frame]]:
    """A short last block joins the one before, since a check needs some frames."""
    block = list(islice(frames, BLOCK))
    while block:
        following = list(islice(frames, BLOCK))
        if len(following) < SAMPLE:
            block, following = block + following, []
        yield block
        block = following


def _sample(size: int) -> list[int]:
    """At random, since a fixed stride might fall in step with devices that take turns."""
    return sorted(np.random.default_rng(0).permutation(size)[:SAMPLE].tolist())


def _locate_block(locator: Locator, block: list[Frame]) -> list[Checked]:
    sample = _sample(len(block))
    checkup = check_sensors(locator, [block[i] for i in sample])
    done = dict(zip(sample, checkup.fixes, strict=True))
    return [(done.get(i) or checkup.locate(frame), checkup.faults) for i, frame in enumerate(block)]


def _locate_blocks(
    trained: Trained, options: Options, present: Bools, blocks: list[list[Frame]]
) -> list[Checked]:
    locator = _locator(trained, options, present)
    return [checked for block in blocks for checked in _locate_block(locator, block)]
