"""What the search or a tracker has found, before it is judged and becomes a fix."""

from dataclasses import dataclass
from typing import NamedTuple

from locbin._common.arrays import Floats, Ints
from locbin.runtime.belief import Belief
from locbin.runtime.measurement.interface import Evidence
from locbin.runtime.prior import PriorEvidence
from locbin.runtime.search.likelihood import Scorer


class Gains(NamedTuple):
    """How much stronger than the survey's each target's transmitter is, and the standard error of that."""

    db: Floats
    error_db: Floats


@dataclass(frozen=True)
class Answer:
    """A binary point, and the belief behind it. `at` holds positions other than its columns' (k×3).

    `log_evidence` is the log of the posterior summed over all answers. `evidence` is the measurement
    model's, if the answer is one target that it has placed. `on_site` is the probability that what is heard
    is on the site at all. `trust` is the probability of that, and of a count that the belief holds, as the
    site's own check has calibrated it. `teaches` is what later frames' prior can learn from this one. If it
    `is_listed`, the tube held so close a match that nothing else was searched.
    """

    scorer: Scorer
    members: Ints
    belief: Belief
    at: Floats | None = None
    log_evidence: float = 0.0
    evidence: Evidence | None = None
    gains: Gains | None = None
    trust: float = 1.0
    on_site: float = 1.0
    is_listed: bool = False
    teaches: PriorEvidence | None = None
