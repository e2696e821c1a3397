"""All that hangs on the site's files. The worker builds it, and the loop puts it in the place of the last."""

from collections.abc import Sequence
from dataclasses import dataclass

from locbin.formats.decoder import Decoder
from locbin.formats.plans.schema import DeviceEntry
from locbin.live.engine import Engine
from locbin.live.learning import Pupil


@dataclass(frozen=True)
class Site:
    """It has no `engine` during a survey, or while it is set up. One that `grows` has a room for each sensor.

    `ticked` are the devices that were chosen in the page. `alarm` is what keeps it from being as was asked.
    """

    page: bytes
    decoder: Decoder
    rx_adj_added: bool = False
    ticked: Sequence[DeviceEntry] = ()
    engine: Engine | None = None
    pupil: Pupil | None = None
    grows: bool = False
    alarm: str | None = None
