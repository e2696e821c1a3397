"""What a model holds, in words."""

import numpy as np

from locbin._common.arrays import Floats, Ints, to_dbm
from locbin._common.errors import counted, some_of
from locbin.model.columns import INTERPOLATED, Columns
from locbin.model.expect_line import blind_spot, expectation, of_sums
from locbin.model.learnt import PathLoss
from locbin.model.progress import progress_of
from locbin.model.tolerance import far_m
from locbin.model.trained import Trained
from locbin.model.weaknesses import look_alikes


def summary(trained: Trained) -> list[tuple[str, str]]:
    sensors = trained.sensors
    cells = trained.cells
    plan = trained.plan
    noise_mw = trained.limits.noise_mw
    floors = f" on {len(cells.places.floors)} floors" if len(cells.places.floors) > 1 else ""
    rooms = f" in {counted(len(plan.rooms), 'room')}" if plan.rooms else ""
    samples = windows_per_cell(trained)
    lines = [("site", plan.name)] if plan.name else []
    lines += [
        ("sensors", f"{len(sensors):,} ({sensors.places.known.sum():,} with a position)"),
        (
            "cells",
            f"{len(cells):,}{rooms}{floors}"
            + f"; samples per cell: {_span(samples, '.0f')}" * bool(samples.any()),
        ),
        (
            "symbols",
            "A is the level to expect at each sensor from each place, and η is how far a reading may differ "
            "from it",
        ),
        *((f"{columns.kind} A", _dictionary_line(trained, columns)) for columns in trained.columns),
    ]
    floors_dbm = to_dbm(noise_mw[noise_mw > 0])
    noise = (
        f"{_span(floors_dbm, '.1f')} dBm, at {counted(len(floors_dbm), 'sensor')}"
        if len(floors_dbm)
        else "none found"
    )
    lines.append(("noise floor", noise))
    lines += expectation(trained)
    lines.append(("sums", of_sums(trained)))
    if cells.places.known.any():
        lines.append(("ok means", f"the count is right, and each target is within {far_m(trained):.1f} m"))
    pairs = look_alikes(trained).pairs
    if len(pairs):
        examples = some_of((f"{cells.names[a]} and {cells.names[b]}" for a, b in pairs), 3)
        lines.append(("look alike", f"{counted(len(pairs), 'pair')} of cells: {examples}"))
    else:
        lines.append(("look alike", "no two cells"))
    lines += [("survey", note) for note in trained.notes]
    if blind := blind_spot(trained):
        lines.append(("survey", blind))
    lines += learning_summary(trained)
    unsurveyed = np.array(cells.names)[samples == 0].tolist()
    if len(trained.survey) and unsurveyed:
        lines.append(("survey", f"{counted(len(unsurveyed), 'cell')} never surveyed: {some_of(unsurveyed)}"))
    return lines


def learning_summary(trained: Trained) -> list[tuple[str, str]]:
    lines = []
    if trained.path_loss:
        lines.append(("path loss", _law_line(trained, trained.path_loss)))
    learnt = trained.learnt
    if learnt is None:
        return lines
    progress = progress_of(trained)
    names = np.array(trained.sensors.names)
    stays = f"of {counted(progress.devices, 'device')} in about {counted(progress.places, 'stay')}"
    sources = [f"{counted(progress.frames, 'frame')} {stays}"] * bool(progress.frames)
    sources += [f"{counted(progress.links, 'link')} between sensors"] * bool(progress.links)
    lines.append(("learnt from", "; ".join(sources) or "nothing yet"))
    gaps = f"; not yet {some_of(progress.unvisited, 8)}" * bool(progress.unvisited)
    lines.append(("visited", f"{progress.visited:.0%} of the site{gaps}"))
    drifted = np.flatnonzero(learnt.drift_db)
    if len(drifted):
        lines.append(
            ("since the survey", some_of(f"{names[i]} reads {learnt.drift_db[i]:+.1f} dB" for i in drifted))
        )
    if learnt.moved_from.known.any():
        lines.append(("moved", some_of(names[learnt.moved_from.known].tolist())))
    return lines


def windows_per_cell(trained: Trained) -> Ints:
    return np.bincount(trained.cell_of_rows(), minlength=len(trained.cells))


def _law_line(trained: Trained, law: PathLoss) -> str:
    """A law that was fitted gives only the terms that the data could show."""
    plan = trained.plan
    is_fitted = trained.knows_its_level or progress_of(trained).links
    terms = {"exponent": f"exponent {law.exponent:.2f}"}
    if any(len(plan.barriers(floor)[0]) for floor in plan.floor_names):
        terms["walls"] = f"walls at {law.wall_share:.0%} of their nominal loss"
    if len(plan.floors) > 1:
        terms["floors"] = f"{law.floor_db:.1f} dB a floor"
    shown = [text for term, text in terms.items() if term in law.measured or not is_fitted]
    listed = ", ".join([f"a level of {law.level_dbm:.0f} at 1 m", *shown])
    origin = "fitted" if is_fitted else "assumed"
    return f"{origin}: {listed}; it predicts {law.applies.mean():.0%} of the levels"


def _dictionary_line(trained: Trained, columns: Columns) -> str:
    held_out = len(columns.calibration.scores)
    if trained.settings.eta_db is not None:
        origin = "as given"
    elif 0 < held_out < 1 / (1 - trained.settings.coverage) - 1:
        origin = (
            f"from only {counted(held_out, 'held-out sample')}, too few to be sure how many readings will fit"
        )
    elif held_out:
        origin = f"for {100 * trained.settings.coverage:.4g}% coverage of held-out data"
    elif trained.learnt and trained.learnt.frames and columns.kind == INTERPOLATED:
        origin = "from the scatter of the readings that it learnt from"
    else:
        origin = "assumed, with no data to hold out"
    return (
        f"{len(trained.sensors):,} × {len(columns):,}; η {_span(trained.eta_db(columns), '.1f')} dB {origin}"
    )


def _span(values: Floats | Ints, style: str) -> str:
    low = format(values.min(), style)
    high = format(values.max(), style)
    return low if low == high else f"{low} to {high}"
