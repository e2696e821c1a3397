"""Tracks, as one picture or as an animation."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D
from PIL import Image

from locbin._common.errors import counted
from locbin._common.feedback import progress
from locbin.formats.output.results import Record
from locbin.formats.outputs import Output
from locbin.formats.site_state import floor_of
from locbin.maps import found
from locbin.maps.site import Panels, SiteMap
from locbin.maps.style import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PAPER,
    PURPLE,
    VERMILION,
    Sheet,
    drawing,
    marker,
    of_site,
    styled,
)

# Blue comes last, as the shading is blue.
COLOURS = (VERMILION, GREEN, PURPLE, ORANGE, INK, BLUE)
TRAIL_SNAPSHOTS = 15
GIF_DPI = 90
TINTS = 12
GIF_FRAME_MS = 160
START = {"markersize": 7, "markerfacecolor": "white", "markeredgewidth": 1.6}
END = {"markersize": 10, "markeredgecolor": "white", "markeredgewidth": 1.3}


@dataclass
class Leg:
    """A track's way on one floor, and its radius at the end."""

    name: str
    colour: str
    floor: str
    xy_m: list[tuple[float, float]] = field(default_factory=list)
    radius_m: float | None = None


class Colours(dict[str, str]):
    """A colour for each name, in order of appearance."""

    def __missing__(self, name: str) -> str:
        return self.setdefault(name, COLOURS[len(self) % len(COLOURS)])


def draw_tracks(site: SiteMap, snapshots: list[Record], output: Output) -> None:
    legs = _legs(snapshots, Colours())
    site = found.on_the_floors_of(site, snapshots)
    is_crowded = len(legs) > found.MOST_IN_DETAIL
    with drawing(output, site.size_inches()) as sheet:
        (panels,) = site.panels(sheet)
        _draw_legs(panels, legs, 0.8 if is_crowded else 1.8)
        for leg in legs:
            axes = panels[leg.floor].axes
            if not is_crowded:
                axes.plot(*leg.xy_m[0], "o", color=leg.colour, zorder=8, **START)  # type: ignore[arg-type]
            axes.plot(*leg.xy_m[-1], "o", color=leg.colour, zorder=9, **END)  # type: ignore[arg-type]
            found.draw_radius(axes, leg.xy_m[-1], leg.radius_m, leg.colour, len(legs))
        last = {leg.name: (leg.name[:24], leg.floor, leg.xy_m[-1], leg.colour) for leg in legs}
        found.write_tags(panels, list(last.values()))
        details = (
            [] if is_crowded else [marker("start", "o", color=GREY, **START), *found.radius_entry(snapshots)]
        )
        site.legend(sheet, [_track_entry(), marker("end", "o", color=GREY, **END), *details])
        span = f"Frames {snapshots[0]['frame']} to {snapshots[-1]['frame']}"
        sheet.headline(f"{span}, {counted(len(last), 'track')}", site.plan.name)


def animate(site: SiteMap, snapshots: list[Record], output: Output) -> None:
    with styled(), output.open() as stream:
        pictures = _pictures(found.on_the_floors_of(site, snapshots), snapshots)
        next(pictures).save(
            stream, "GIF", save_all=True, append_images=pictures, duration=GIF_FRAME_MS, loop=0
        )


def _pictures(site: SiteMap, snapshots: list[Record]) -> Iterator[Image.Image]:
    """The building is drawn once, as two sheets: the shading goes between them, and the targets on top."""
    paper = Sheet(None, site.size_inches(), GIF_DPI)
    figure = paper.figure
    canvas = FigureCanvasAgg(figure)
    colours = Colours()
    (panels,) = site.panels(paper)
    found.probability_bar(site, panels)
    has_tracks = any(target.get("track") for snapshot in snapshots for target in snapshot["targets"])
    site.legend(paper, [found.target_entry(), *found.radius_entry(snapshots), *[_track_entry()] * has_tracks])
    title = paper.headline(found.title_of(snapshots[0]), site.plan.name)
    title.set(alpha=0, wrap=False)
    drawn = [(*panel.axes.collections, *panel.axes.lines, *panel.axes.texts) for panel in panels.values()]
    above = [artist for artists in drawn for artist in artists if artist.zorder > 2]

    def sheet(artists: list[Artist]) -> Image.Image:
        renderer = canvas.get_renderer()  # type: ignore[no-untyped-call]
        renderer.clear()
        for artist in sorted(artists, key=lambda artist: artist.zorder):
            artist.draw(renderer)
        return Image.fromarray(np.array(renderer.buffer_rgba()))

    for artist in above:
        artist.set_animated(True)
    canvas.draw()  # type: ignore[no-untyped-call]
    ground = Image.fromarray(np.array(canvas.buffer_rgba()))  # type: ignore[no-untyped-call]
    building = sheet(above)
    palette = _palette_for(Image.alpha_composite(ground, building))
    figure.set_layout_engine("none")
    for index in progress(range(len(snapshots)), "drawing", len(snapshots)):
        snapshot = snapshots[index]
        recent = snapshots[max(index - TRAIL_SNAPSHOTS, 0) : index + 1]
        present = {found.name_of(target) for target in snapshot["targets"]}
        shading = found.shade_probabilities(site, panels, snapshot)
        moving = _draw_legs(panels, [leg for leg in _legs(recent, colours) if leg.name in present])
        moving += found.draw_targets(site, panels, snapshot, colours.__getitem__)
        title.set(text=of_site(found.title_of(snapshot), site.plan.name), alpha=1)
        picture = ground.copy()
        for layer in (sheet(shading), building, sheet([*moving, title])):
            picture.alpha_composite(layer)
        for artist in (*shading, *moving):
            artist.remove()
        yield picture.convert("RGB").quantize(palette=palette, dither=Image.Dither.NONE)


def _palette_for(site: Image.Image) -> Image.Image:
    """One palette serves all moments, since choosing one is slow. The site's colour bar has the shades."""
    own = site.convert("RGB").quantize(256 - TINTS * len(COLOURS), Image.Quantize.MAXCOVERAGE)
    strength = np.linspace(1, 0, TINTS, endpoint=False)[:, None, None] ** 2
    tints = 255 * (strength * to_rgba_array(COLOURS)[:, :3] + (1 - strength) * to_rgba_array(PAPER)[:, :3])
    own.putpalette([*(own.getpalette() or ()), *tints.round().astype(int).ravel().tolist()][: 3 * 256])
    return own


def _legs(snapshots: list[Record], colours: Colours) -> list[Leg]:
    legs: list[Leg] = []
    latest: dict[int, Leg] = {}
    for target in (t for snapshot in snapshots for t in found.placed_targets(snapshot) if t.get("track")):
        leg = latest.get(target["track"])
        name = found.name_of(target)
        if leg is None or leg.floor != floor_of(target):
            leg = Leg(name, colours[name], floor_of(target))
            latest[target["track"]] = leg
            legs.append(leg)
        leg.xy_m.append((target["x"], target["y"]))
        leg.radius_m = target["radius"]
    return legs


def _draw_legs(panels: Panels, legs: list[Leg], width: float = 1.8) -> list[Artist]:
    return [
        line
        for leg in legs
        for line in panels[leg.floor].axes.plot(
            *np.array(leg.xy_m).T, color=leg.colour, linewidth=width, alpha=0.85, zorder=6
        )
    ]


def _track_entry() -> Artist:
    return Line2D([], [], color=COLOURS[0], linewidth=1.8, label="track")
