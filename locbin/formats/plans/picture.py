"""A picture of the plan, placed by points whose positions are known."""

import warnings
from contextlib import suppress
from io import BytesIO
from pathlib import Path

import numpy as np

from locbin._common.arrays import Floats
from locbin._common.errors import LocbinError
from locbin._common.feedback import log
from locbin._common.limits import MAX_PLAN_BYTES
from locbin.formats.files import read_small
from locbin.formats.plans.schema import PictureEntry
from locbin.site.plan import Picture

# A drawing has one scale. Anchors that need two this far apart hold a mistake.
MOST_STRETCH = 1.1
LONGEST_SIDE_PIXELS = 3_000


def read_picture(entry: PictureEntry, folder: Path, floor: str) -> Picture:
    to_metres = placement(entry)
    png, shrink = as_png(read_small(folder / entry.file, MAX_PLAN_BYTES), entry.file)
    centre = (shrink - 1) / 2
    return Picture(floor, png, to_metres @ [[shrink, 0, centre], [0, shrink, centre], [0, 0, 1]])


def as_png(data: bytes, name: str) -> tuple[bytes, int]:
    """Upright as a viewer shows it, and no larger than a map can use; and by what factor it has shrunk."""
    from PIL import Image, ImageOps

    try:
        with warnings.catch_warnings(action="error", category=Image.DecompressionBombWarning):
            image = ImageOps.exif_transpose(Image.open(BytesIO(data), formats=_formats()))
            if image.mode.startswith(("I", "F")):  # Pillow would clip these deep greys to white.
                grey = np.asarray(image, float)
                image = Image.fromarray((255 * grey / max(grey.max(), 1)).astype(np.uint8))
            image = image.convert("RGBA")
    except (Image.DecompressionBombWarning, Image.DecompressionBombError):
        raise LocbinError(f"{name} has too many pixels. Scale it down to a few thousand a side.") from None
    except Exception:  # Each of Pillow's decoders fails in its own way.
        way_out = "Give a PNG or a JPEG; of a PDF or an SVG, take a screenshot."
        raise LocbinError(f"{name} cannot be read as a picture, or is damaged. {way_out}") from None
    shrink = -(-max(image.size) // LONGEST_SIDE_PIXELS)
    png = BytesIO()
    image.reduce(shrink).save(png, "PNG")
    return png.getvalue(), shrink


def is_picture(data: bytes) -> bool:
    from PIL import Image

    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        return bool(Image.open(BytesIO(data), formats=_formats()).format)
    return False


def _formats() -> list[str]:
    """All that Pillow opens by itself. For EPS it would run another program."""
    from PIL import Image

    Image.init()
    return [name for name in Image.ID if name != "EPS"]


def placement(entry: PictureEntry) -> Floats:
    """Two anchors give scale and rotation. Three that are not in line also tell of mirroring."""
    pixels, metres = np.array([[anchor.pixel, anchor.at] for anchor in entry.anchors]).swapaxes(0, 1)
    spans = [np.linalg.svd(points - points.mean(axis=0), compute_uv=False) for points in (pixels, metres)]
    if min(span[0] for span in spans) < 1e-6:
        raise LocbinError(f"the anchors of {entry.file} coincide. Choose points far apart.")
    if min(span[1] / span[0] for span in spans) < 0.02:
        # Rows run down, so as complex numbers an unmirrored picture is conjugated.
        up = 1 if entry.mirrored else -1
        terms = np.column_stack([pixels @ [1, up * 1j], np.ones(len(pixels))])
        turn, shift = np.linalg.lstsq(terms, metres @ [1, 1j])[0]
        return np.array([[turn.real, -up * turn.imag, shift.real], [turn.imag, up * turn.real, shift.imag]])
    affine = np.linalg.lstsq(np.column_stack([pixels, np.ones(len(pixels))]), metres)[0].T
    stretch = np.linalg.cond(affine[:, :2])
    if stretch > MOST_STRETCH:
        log.warning("%s: its anchors stretch it by %.0f%%. Check them.", entry.file, 100 * (stretch - 1))
    return np.asarray(affine)
