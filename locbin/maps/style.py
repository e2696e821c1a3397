"""Colours and saving, the same for every picture."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from warnings import catch_warnings

import matplotlib
from matplotlib.figure import Figure
from matplotlib.text import Text

from locbin._common.errors import LocbinError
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
        raise LocbinError(f"{path}: the name of a picture must end in {', '.join(suffixes)}.")


@contextmanager
def styled() -> Iterator[None]:
    with matplotlib.rc_context(_SETTINGS), catch_warnings(record=True) as raised:
        yield
    if any("Glyph" in str(warning.message) for warning in raised):
        log.warning("The picture's font lacks some letters of the names. An .svg or .html shows them all.")


@contextmanager
def drawing(output: Output, size_inches: tuple[float, float]) -> Iterator[Figure]:
    """A figure that is saved when the block ends."""
    check_picture_path(output)
    with styled():
        figure = Figure(figsize=size_inches, layout="constrained")
        yield figure
        with output.open() as stream:
            figure.savefig(stream, format=Path(output).suffix.lower()[1:], facecolor="white")


def of_site(text: str, site_name: str) -> str:
    return f"{site_name}: {text[0].lower()}{text[1:]}" if site_name else text


def headline(figure: Figure, text: str, site_name: str = "") -> Text:
    return figure.suptitle(of_site(text, site_name), x=0.03, ha="left", fontsize=12, fontweight="bold")
