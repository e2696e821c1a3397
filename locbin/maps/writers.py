"""What `--map` does with the fixes of a run."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from locbin._errors import LocbinError
from locbin._feedback import log
from locbin.formats.files import FilePath
from locbin.maps.found import draw_fix
from locbin.maps.site import SiteMap
from locbin.maps.style import check_picture_path
from locbin.runtime.frame import Fix
from locbin.training.dictionary import Trained


@contextmanager
def map_writer(path: FilePath, trained: Trained, frame: str | None) -> Iterator[Callable[[Fix], object]]:
    """A function that takes each fix. The map is drawn when the block ends."""
    check_picture_path(path)
    site = SiteMap(trained.plan, trained.cells, trained.sensors)
    chosen: list[Fix] = []
    ends: list[str] = []

    def take(fix: Fix) -> None:
        ends[1:] = [fix.frame.label]
        if not chosen and frame in (None, fix.frame.label):
            chosen.append(fix)

    yield take
    if not chosen:
        run = f"They run from {ends[0]} to {ends[-1]}." if ends else "There are none."
        raise LocbinError(f'--frame: the readings have no frame "{frame or 0}". {run}')
    draw_fix(site, chosen[0], path)
    hint = " (--frame picks another)" if frame is None and len(ends) > 1 else ""
    log.info("Drew frame %s in %s%s", chosen[0].frame.label, path, hint)
