"""What `--map` does with the fixes of a run."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from locbin._common.errors import counted
from locbin._common.feedback import log
from locbin.formats.frame_choice import FrameChoice
from locbin.formats.output.results import ResultLayout
from locbin.formats.outputs import Output
from locbin.maps.extent import Extent
from locbin.maps.film import Film
from locbin.maps.found import draw_moment
from locbin.maps.page import page_of
from locbin.maps.site import SiteMap
from locbin.maps.style import PICTURE_SUFFIXES, check_picture_path
from locbin.maps.tracks import animate, draw_tracks
from locbin.runtime.frame import Fix

# More would make a file too large to open or to send.
MOST_MOMENTS = 4_000
MOST_IN_A_GIF = 400


@contextmanager
def map_writer(
    output: Output, layout: ResultLayout, choice: FrameChoice
) -> Iterator[Callable[[Fix], object]]:
    """A function that takes each fix. The map is drawn when the block ends.

    A still picture without tracks shows the chosen frame, or the first. All others show the run up to it.
    """
    check_picture_path(output, (*PICTURE_SUFFIXES, ".gif", ".html"))
    suffix = Path(output).suffix.lower()
    trained = layout.trained
    site = (Extent if suffix == ".html" else SiteMap).of(trained)
    is_one_frame = suffix in PICTURE_SUFFIXES and not layout.has_tracks
    film = Film(layout, 2 if is_one_frame else MOST_IN_A_GIF if suffix == ".gif" else MOST_MOMENTS)

    def take(fix: Fix) -> None:
        # Several tagged devices may share a frame.
        if choice.offer(fix) or not (is_one_frame or choice.is_past):
            film.add(fix)

    yield take
    label = choice.chosen().frame.label
    snapshots = film.snapshots()
    if not isinstance(site, SiteMap):
        output.write(page_of(site, film.rooms.names, snapshots))
    elif is_one_frame:
        draw_moment(site, snapshots[-1], output)
    else:
        (animate if suffix == ".gif" else draw_tracks)(site, snapshots, output)
    if is_one_frame:
        log.info("Drew frame %s in %s%s", label, output, choice.hint)
    else:
        thinned = f" (one in {film.stride})" * (film.stride > 1)
        log.info("Drew %s%s in %s", counted(len(snapshots), "moment"), thinned, output)
