"""Maps of fixes that are made by hand, so that their radii are known."""

import numpy as np

from locbin.formats.frame_choice import FrameChoice
from locbin.formats.output.results import ResultLayout
from locbin.formats.outputs import Output
from locbin.maps.writers import map_writer
from locbin.runtime.belief import Belief, Spots
from locbin.runtime.frame import Fix, Frame, Target
from locbin.site.places import Places


def draw_two_walkers(path, model, radii_m, tracks=False, status="ok", of_count=1.0):
    trained = model._trained
    levels = np.full(len(trained.sensors), -70.0)
    with map_writer(
        Output(path, "map"), ResultLayout(trained, has_time=True, has_tracks=tracks), FrameChoice(None)
    ) as take:
        for step in range(3):
            spots = [(7.0 + step, 7.0), (21.0, 9.0 - step)]
            cells = trained.cells.holding(Places.on("", spots))
            targets = tuple(
                Target(cells[i], *spots[i], "", 0.9, "", track=i + 1, radius_m=radii_m[i]) for i in range(2)
            )
            belief = Belief(
                Spots(np.zeros((len(cells), 3)), cells, cells), np.arange(len(cells))[None], np.ones(1)
            )
            frame = Frame(str(step), levels, step)
            take(Fix(frame, status, targets, belief, levels, levels < 0, count_probability=of_count))
