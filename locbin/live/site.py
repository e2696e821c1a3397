"""All that hangs on the site's files. The worker builds it, and the loop puts it in the place of the last."""

from collections.abc import Sequence
from dataclasses import dataclass

from locbin.formats.decoder import Decoder
from locbin.formats.plans.schema import DeviceEntry
from locbin.formats.remembered import Remembered
from locbin.live.engine import Engine
from locbin.live.learning import Pupil


@dataclass(frozen=True)
class Site:
    """It has no `engine` during a survey, or while it is set up. One that `grows` has a room for each sensor.

    `ticked` are the devices that were chosen in the page. `alarm` is what keeps it from being as was asked.
    Unless `rx_adj_added`, what was learnt or taught rests on the rxAdj with which each node was first heard.
    """

    page: bytes
    decoder: Decoder
    rx_adj_added: bool = False
    first_rx_adj: Remembered[float] | None = None
    ticked: Sequence[DeviceEntry] = ()
    engine: Engine | None = None
    pupil: Pupil | None = None
    grows: bool = False
    alarm: str | None = None
