"""Draws the manual's pictures that need no recordings: found.png, idea.png and visits.gif.

python benchmarks/pictures.py
"""

import logging
import shutil
import tempfile
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.patches import Rectangle
from PIL import Image

import locbin
from locbin.formats.outputs import Output
from locbin.maps import found
from locbin.maps.site import SiteMap
from locbin.maps.style import BLUE, GREY, INK, VERMILION, drawing, marker

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
VISITS = '[targets]\nmode = "visits"\ncount = 5\nframes = 60\nframe_s = 10\nstay_s = 350\n'
TRUTH = {"color": INK, "markersize": 9, "markeredgewidth": 2}


def draw_idea() -> None:
    power = np.array([[8, 4, 1], [1, 3, 7]])
    reading = np.array([9.3, 7.6])
    eta = 0.9
    with drawing(Output(DOCS / "idea.png", "", force=True), (9.0, 4.0)) as sheet:
        site, sums = sheet.figure.subplots(1, 2, width_ratios=(1.15, 1))
        for cell, name in enumerate("ABC"):
            site.add_patch(Rectangle((2 * cell, 0), 2, 2, facecolor="none", edgecolor=GREY))
            site.text(2 * cell + 1, 2.15, f"cell {name}", ha="center")
            site.text(
                2 * cell + 1,
                -0.15,
                "left hears {}\nright hears {}".format(*power[:, cell]),
                ha="center",
                va="top",
            )
        site.plot([1, 5], [1, 1], "o", color=VERMILION, markersize=12)
        for x, name in ((-0.6, "left"), (6.6, "right")):
            site.plot(x, 1, "^", color=INK, markersize=11)
            site.text(x, 1.35, name, ha="center")
        site.set(
            xlim=(-1.2, 7.2),
            ylim=(-1.6, 3),
            aspect="equal",
            title="Two sensors, three cells, two transmitters",
        )
        site.set_axis_off()
        sums.add_patch(Rectangle(reading - eta, 2 * eta, 2 * eta, facecolor=BLUE, alpha=0.2))
        sums.plot(*reading, "x", color=BLUE, markersize=8)
        sums.annotate(
            "the reading,\ngive or take η",
            reading - (0, eta),
            (0, -4),
            textcoords="offset points",
            ha="center",
            va="top",
            color=BLUE,
        )
        for occupied in product((0, 1), repeat=3):
            at = power @ occupied
            label = "+".join(np.array(list("ABC"))[np.array(occupied, bool)]) or "nobody"
            sums.plot(*at, "o", color=VERMILION if label == "A+C" else GREY)
            sums.annotate(label, at, (0, 7), textcoords="offset points", ha="center")
        sums.set(
            xlabel="power at the left sensor",
            ylabel="power at the right sensor",
            xlim=(-1.5, 15),
            ylim=(-1, 13),
            title="Only one set of cells fits the reading",
        )


def draw_visits(folder: Path) -> None:
    scenario = folder / "visits.toml"
    scenario.write_text((ROOT / "scenarios/office.toml").read_text().partition("[propagation]")[0] + VISITS)
    survey, _, readings, truth = locbin.simulate(scenario, folder, seed=3)
    model = locbin.train(survey, plan=scenario)
    pictures = []
    result = model.locate(readings, track=True)
    true = pd.read_csv(truth)
    site = SiteMap.of(model._trained)
    present = true.groupby("frame")["who"].agg(frozenset).map(lambda who: str(sorted(who)))
    for frame in present.index[present != present.shift()]:
        targets, real = (table[table["frame"] == frame].dropna(subset="x") for table in (result, true))
        with drawing(Output(folder / "frame.png", "frame"), site.size_inches()) as sheet:
            (panels,) = site.panels(sheet)
            ((floor, panel),) = panels.items()
            axes = panel.axes
            for target in targets.itertuples():
                found.draw_radius(axes, (target.x, target.y), target.radius, VERMILION, len(targets))
                found.write_tags(panels, [(f"#{target.track:.0f}", floor, (target.x, target.y), VERMILION)])
            axes.plot(targets["x"], targets["y"], "o", zorder=9, **found.FOUND)
            axes.plot(real["x"], real["y"], "x", zorder=11, **TRUTH)
            entries = [
                marker("found in the sum", "o", **found.FOUND),
                *found.radius_entry([{"targets": [{"radius": 1}]}]),
                marker("truth", "x", **TRUTH),
            ]
            site.legend(sheet, entries)
            sheet.headline(
                f"{10 * frame} s: {len(real)} on the air, {len(targets)} found", "Simulated office"
            )
        picture = Image.open(folder / "frame.png").convert("RGB")
        pictures.append(
            picture.resize((900, 900 * picture.height // picture.width), Image.Resampling.LANCZOS)
        )
    pictures[0].save(DOCS / "visits.gif", save_all=True, append_images=pictures[1:], duration=1_100, loop=0)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    draw_idea()
    with tempfile.TemporaryDirectory() as scratch:
        locbin.demo(scratch)
        shutil.copy(Path(scratch) / "found.png", DOCS / "found.png")
        draw_visits(Path(scratch))
    model = locbin.train(ROOT / "datasets/survey.csv", plan=ROOT / "scenarios/office.toml")
    model.explain(ROOT / "datasets/readings.csv", frame=2).plot().savefig(DOCS / "why.png", dpi=90)
