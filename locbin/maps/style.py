"""Colours, and the sheet that every picture is drawn on."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any, TypeAlias
from warnings import catch_warnings

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text

from locbin._common.errors import LocbinError, counted
from locbin._common.feedback import log
from locbin.formats.files import FilePath
from locbin.formats.outputs import Output

# Okabe and Ito's palette, which stays distinct under each kind of colour blindness.
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREEN = "#009E73"
PURPLE = "#CC79A7"
ORANGE = "#E69F00"
SKY = "#56B4E9"
SERIES = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, "#000000")
MARKERS = "osD^vPX"
INK = "#22262B"
GREY = "#66707A"
FAINT = "#D5D9DE"
PAPER = "#F7F7F4"
PICTURE_SUFFIXES = (".png", ".svg", ".pdf")

_SETTINGS: Any = {
    "text.parse_math": False,  # Names come from users, and "$" in one is not mathematics.
    "text.usetex": False,
    "font.size": 9,
    "text.color": INK,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "svg.hashsalt": "locbin",
    "svg.fonttype": "none",
    "savefig.dpi": 150,
}


def check_picture_path(path: FilePath, suffixes: tuple[str, ...] = PICTURE_SUFFIXES) -> None:
    if Path(path).suffix.lower() not in suffixes:
        raise LocbinError(
            f"{path}: the name of a picture must end in {', '.join(suffixes[:-1])} or {suffixes[-1]}."
        )


@contextmanager
def styled() -> Iterator[None]:
    with matplotlib.rc_context(_SETTINGS), catch_warnings(record=True) as raised:
        yield
    if any("Glyph" in str(warning.message) for warning in raised):
        log.warning("The picture's font lacks some letters of the names. An .svg or .html shows them all.")


# Where a picture goes: into a file, onto the user's axes, or with None into a figure of its own.
Destination: TypeAlias = Output | Axes | Sequence[Axes] | None


class NotebookFigure(Figure):
    """A notebook shows it even if pyplot has never been imported."""

    def _repr_png_(self) -> bytes:
        stream = BytesIO()
        self.savefig(stream, format="png", dpi=100, facecolor="white")
        return stream.getvalue()


class Sheet:
    """A figure of locbin's own, or some axes in the user's. Nothing is drawn outside the latter's room."""

    def __init__(
        self, destination: Destination, size_inches: tuple[float, float], dpi: float | None = None
    ) -> None:
        is_own = destination is None or isinstance(destination, Output)
        self.given: list[Axes] = [] if is_own else list(np.ravel(np.array(destination, object)))
        if not is_own and not (self.given and all(isinstance(axes, Axes) for axes in self.given)):
            raise LocbinError("`ax` must be a Matplotlib Axes, or a list of them.")
        figure: Any = (
            self.given[0].figure if self.given else NotebookFigure(size_inches, dpi, layout="compressed")
        )
        self.figure: Figure = getattr(figure, "figure", figure)  # The axes may be in a subfigure.

    def panels(self, number: int, columns: int, **shared: Any) -> list[Axes]:
        if self.given:
            if len(self.given) != number:
                raise LocbinError(
                    f"this picture has {counted(number, 'panel')}, so `ax` needs that many Axes."
                )
            return self.given
        panels = list(self.figure.subplots(-(-number // columns), columns, squeeze=False, **shared).flat)
        for spare in panels[number:]:
            spare.remove()
        return panels[:number]

    def headline(self, text: str, site_name: str = "") -> Text:
        text = of_site(text, site_name)
        if self.given:
            return self.given[0].set_title(text)
        return self.figure.suptitle(text, x=0.02, ha="left", fontsize=12, fontweight="bold", wrap=True)

    def legend(self, entries: Sequence[Artist]) -> None:
        if self.given:
            self.given[0].legend(handles=entries, fontsize=7, frameon=True, framealpha=0.8).set_zorder(20)
        elif entries:
            letters = np.mean([len(str(each.get_label())) for each in entries])
            columns = max(int(self.figure.get_figwidth() / (0.6 + 0.07 * letters)), 1)
            self.figure.legend(handles=entries, loc="outside lower center", ncols=columns, columnspacing=1.4)


@contextmanager
def drawing(destination: Destination, size_inches: tuple[float, float]) -> Iterator[Sheet]:
    """Yield a sheet. If it is for a file, that is written when the block ends."""
    if isinstance(destination, Output):
        check_picture_path(destination)
    with styled():
        sheet = Sheet(destination, size_inches)
        yield sheet
        if isinstance(destination, Output):
            with destination.open() as stream:
                sheet.figure.savefig(stream, format=Path(destination).suffix.lower()[1:], facecolor="white")


def of_site(text: str, site_name: str) -> str:
    return f"{site_name}: {text[0].lower()}{text[1:]}" if site_name else text


def marker(label: str, shape: str, **style: Any) -> Line2D:
    """Return an entry for a legend."""
    return Line2D([], [], linestyle="", marker=shape, label=label, **style)
