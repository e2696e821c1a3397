"""The particle filter: predict, branch into events, weigh them by the frame, resample, and move."""

from collections.abc import Callable
from math import ceil, exp, inf, log
from typing import NamedTuple

import numpy as np

from locbin._common.arrays import Floats, Ints, evenly_drawn, to_dbm, to_mw
from locbin._common.limits import MAX_TARGETS
from locbin.runtime.search.pool import log_sum
from locbin.runtime.search.scoring import LEVEL
from locbin.runtime.sum_model import SumModel, followed, log_student
from locbin.runtime.sums import islands
from locbin.runtime.sums.births import WILDEST_GAIN_DB, births_about, gain_corrections, pick_last, targets_at
from locbin.runtime.sums.events import Prospects, events_of
from locbin.runtime.sums.ground import Ground
from locbin.runtime.sums.hearing import Heard, hear
from locbin.runtime.sums.motion import predict
from locbin.runtime.sums.moves import move
from locbin.runtime.sums.particles import TARGET, Particles, Records, blank, children

# Many sensors leave little to sample, and make each particle dear. So does a given crowd of targets.
MOST_PARTICLES = 1800
FEWEST_PARTICLES = 120
LINKS = 24_000
CROWD = 10
# Changes that are tried per particle. Their number doubles with each `NATS_PER_DOUBLING` by which the frame
# is less likely than recent ones were.
FEWEST_TRIES = 0.7
MOST_TRIES = 5.0
NATS_PER_DOUBLING = 3.0
RECENT_FRAMES = 5
# Jitter and gains are learnt from this many particles.
SAMPLE = 16
# Newcomers' gains are drawn this widely until there are some to go by.
FIRST_SCALE_DB = 3.0
# One input gives one output.
SEED = 0
IMPOSSIBLE = -1e9
NO_NEWCOMERS = np.empty(0, TARGET)


class Found(NamedTuple):
    """What a search makes of one frame alone: sets of places, padded with -1, and their posterior.

    If `is_any_gain`, the search has tried its places at many gains, and not at the mean alone.
    """

    places: Ints
    weight: Floats
    log_evidence: float
    is_any_gain: bool


class Branches(NamedTuple):
    """Events, the newcomers that they list, and the accounts that they lead to."""

    events: Records
    newcomers: Records
    accounts: Records


class SumFilter:
    """`parents` has each particle's forebear in the frame before. `gains_db` is a sample of their gains."""

    def __init__(self, ground: Ground, model: SumModel) -> None:
        sensors = len(ground.scale_dbm)
        affordable = LINKS // sensors // (1 + model.given**2 // CROWD**2)
        each = min(max(affordable, FEWEST_PARTICLES), MOST_PARTICLES) // islands.ISLANDS
        n = each * islands.ISLANDS
        self.particles = blank(n, 1, 0, sensors)
        self.particles.accounts["weight"] = -log(n)
        self.particles.accounts["island"] = np.arange(n) // each
        self.parents: Ints = np.arange(n)
        self.gains_db: Floats = np.empty(0)
        self.jitter = Jitter()
        self._rng = np.random.default_rng(SEED)
        self._arrivals_per_s = 1 / model.arrival_s
        self._frames = 0
        self._unheard_s = inf
        self._usual_nats: float | None = None
        self.use(ground, model)

    def use(self, ground: Ground, model: SumModel) -> None:
        """Go on with the same places as another model has them."""
        self.ground = ground
        self.model = model
        self._births = births_about(model.gain_db, FIRST_SCALE_DB, ground, model, self._rng)

    def advance_in_silence(self, elapsed_s: float) -> None:
        silences = self._prospects(elapsed_s).silences(self._rng)
        self.particles = children(self.particles, silences, NO_NEWCOMERS, self.ground, remember=True)
        self.parents = silences["parent"]
        accounts = self.particles.accounts
        accounts["weight"] = np.log(islands.normalised(accounts) / islands.ISLANDS)

    def advance(
        self, heard: Heard, elapsed_s: float, is_gap: bool, search: Callable[[], Found | None]
    ) -> None:
        """`search` is asked only at first, after a gap, or if no account explains the frame."""
        model = self.model
        prospects = self._prospects(elapsed_s)
        news = 1 - exp(-self._unheard_s / model.fresh_s)
        self._unheard_s = 0.0
        afresh = None
        if is_gap and (found := search()):
            chance = 1.0 if self._usual_nats is None else model.upheaval_in_a_gap
            afresh = self._afresh(found, heard, news * found.log_evidence + log(chance), elapsed_s)
            self._learn_jitter(afresh.events, afresh.newcomers, heard)
        heard = heard._replace(jitter_db=self.jitter.db)
        n = len(self.parents)
        branches = [self._weighed(_by_count(prospects.likeliest()), NO_NEWCOMERS, heard, news)]
        tries = self._tries(_evidence(branches))
        changes = _by_count(prospects.changes(int(tries * n), self._rng))
        branches.append(self._weighed(changes, self._arrive(changes, heard, elapsed_s), heard, news))
        is_lost = _evidence(branches) < news * self._nats_by_chance(heard) + log(model.upheaval)
        if is_lost and not is_gap and (found := search()):
            afresh = self._afresh(found, heard, news * found.log_evidence + log(model.upheaval), elapsed_s)
        branches += [afresh] if afresh else []
        self._expect(_evidence(branches))
        self._keep_some(branches, heard)
        # A surprising frame leaves few particles distinct, so targets are moved in step with the tries.
        rounds = ceil(tries)
        for _ in range(rounds):
            move(self.particles, self._births, self.ground, model, tries / rounds, self._rng)
        self._follow_the_targets()

    def _prospects(self, elapsed_s: float) -> Prospects:
        model = self.model
        if self._frames == 1:
            self._stop_walks_unless(followed(model, elapsed_s))
        predict(self.particles, self.ground, model, elapsed_s, self._rng)
        self._unheard_s += elapsed_s
        arrivals = min(elapsed_s * self._arrivals_per_s if self._frames else inf, model.at_first)
        self._frames += 1
        return Prospects(self.particles, model, elapsed_s, arrivals)

    def _stop_walks_unless(self, chance: float) -> None:
        """Only the second frame shows how far apart frames are, and so whether walks can be followed."""
        accounts, targets, *_ = self.particles
        stops = self._rng.random(len(accounts)) >= chance
        targets["walks"][stops] = 0
        accounts["walkers"][stops] = 0
        # Outsiders never walk. Their odds are against the targets that rest, or rest alone would favour them.
        resting_nats = log(1 - chance * self.model.walking)
        is_on = np.arange(targets.shape[1]) < accounts["count"][:, None]
        accounts["weight"] += resting_nats * (is_on & (targets["place"] >= self.ground.on_site)).sum(axis=1)
        targets["outside_nats"][is_on] += resting_nats

    def _weighed(self, events: Records, newcomers: Records, heard: Heard, news: float) -> Branches:
        model = self.model
        tried = children(self.particles, events, newcomers, self.ground)
        constant = np.count_nonzero(heard.use == LEVEL) * log_student(0.0, 1.0, model.dof)
        weight = events["weight"] + (hear(tried, heard, model, False) + constant) * news / model.redundancy
        is_possible = np.isfinite(weight) & (events["count"] == (model.given or events["count"]))
        tried.accounts["weight"] = np.where(is_possible, weight, IMPOSSIBLE)
        return Branches(events, newcomers, tried.accounts)

    def _arrive(self, events: Records, heard: Heard, elapsed_s: float) -> Records:
        """Return the events' newcomers, and correct the events' weights for how those were drawn."""
        births = self._births
        events["newcomer"] = np.cumsum(events["arrivals"]) - events["arrivals"]
        picks = self._rng.integers(len(births.targets), size=events["arrivals"].sum())
        rows = np.flatnonzero(events["arrivals"])
        arriving = events.take(rows)
        but_one = arriving.copy()
        but_one["arrivals"] -= 1
        but_one["count"] -= 1
        others = children(self.particles, but_one, births.targets.take(picks), self.ground)
        last = but_one["newcomer"] + but_one["arrivals"]
        picks[last], corrections = pick_last(others, births, heard, self.model, self._rng)
        corrections += gain_corrections(self.particles, arriving, picks, births)
        events["weight"][rows] += corrections
        newcomers = self._named(births.targets.take(picks), events["arrivals"], elapsed_s)
        outside_nats = newcomers["outside_nats"] * (newcomers["place"] >= self.ground.on_site)
        events["weight"][rows] += np.add.reduceat(outside_nats, arriving["newcomer"])
        return newcomers

    def _afresh(self, found: Found, heard: Heard, log_weight: float, elapsed_s: float) -> Branches:
        """Whoever was there has gone, and the search says who has come."""
        accounts = self.particles.accounts
        sets = found.places[self._rng.permutation(evenly_drawn(found.weight, len(accounts)))]
        count = (sets >= 0).sum(axis=1)
        events = events_of(np.arange(len(sets)), accounts["weight"] + log_weight, count)
        events["arrivals"] = count
        events["newcomer"] = np.cumsum(count) - count
        gain_db: Floats | float = self._births.mean_db
        if found.is_any_gain:
            gain_db = np.repeat(_fitting_gains_db(sets, heard, self.ground), count)
        targets = targets_at(sets[sets >= 0], gain_db, self.ground, self.model, self._rng)
        newcomers = self._named(targets, count, elapsed_s)
        return Branches(events, newcomers, children(self.particles, events, newcomers, self.ground).accounts)

    def _named(self, newcomers: Records, arrivals: Ints, elapsed_s: float) -> Records:
        """Give each an id by its frame and its rank in its group of `arrivals`, and set some walking."""
        rank = np.arange(len(newcomers)) - np.repeat(np.cumsum(arrivals) - arrivals, arrivals)
        newcomers["id"] = self._frames * MAX_TARGETS + rank
        # A site is at first as probably empty as it holds one target, which favours a lone outsider.
        at_first = -log(self.model.at_first) * (np.repeat(arrivals, arrivals) > 1)
        later = log(self.model.outside / self.model.outside_at_first)
        newcomers["outside_nats"] = later if self._frames > 1 else at_first
        # Those who come together mostly share a mode. Otherwise frames at rest would speak for fewer of them.
        alike = np.repeat(self._rng.random(len(arrivals)), arrivals)
        own = self._rng.random((2, len(newcomers)))
        drawn = np.where(own[0] < self.model.own_mode, own[1], alike)
        sets_off = drawn < self.model.walking * followed(self.model, elapsed_s)
        newcomers["walks"] = sets_off & (newcomers["place"] < self.ground.anywhere)
        return newcomers

    def _tries(self, unchanged_nats: float) -> float:
        if self._usual_nats is None:
            return MOST_TRIES
        doublings = np.clip((self._usual_nats - unchanged_nats) / NATS_PER_DOUBLING - 1, 0, 10)
        return float(min(FEWEST_TRIES * 2**doublings, MOST_TRIES))

    def _expect(self, nats: float) -> None:
        """An event makes its own frame unlikely, and should not hide the next."""
        usual = nats if self._usual_nats is None else self._usual_nats
        self._usual_nats = usual + max(nats - usual, -RECENT_FRAMES) / RECENT_FRAMES

    def _nats_by_chance(self, heard: Heard) -> float:
        """Return the log-likelihood that the right places would have by the map alone, with no past."""
        variance_db2 = self.ground.variance_db2[0, heard.use == LEVEL] + heard.jitter_db**2
        return float(-np.log(2 * np.pi * np.e * variance_db2).sum() / 2 / self.model.redundancy)

    def _keep_some(self, branches: list[Branches], heard: Heard) -> None:
        listed = 0
        for branch in branches:
            branch.events["newcomer"] += listed
            listed += len(branch.newcomers)
        events, newcomers, accounts = map(_joined, zip(*branches, strict=True))
        kept, weight = islands.resampled(accounts, len(self.parents), self._rng)
        events = events.take(kept)
        events["weight"] = weight
        self._learn_jitter(events, newcomers, heard)
        self.particles = children(self.particles, events, newcomers, self.ground, remember=True)
        self.parents = events["parent"]
        hear(self.particles, heard, self.model, True)

    def _learn_jitter(self, events: Records, newcomers: Records, heard: Heard) -> None:
        """A newcomer's misfit is the map's, and shows the jitter only if it is on a surveyed spot."""
        sample = events.take(evenly_drawn(np.exp(events["weight"] - events["weight"].max()), SAMPLE))
        places = newcomers["place"][sample["newcomer"][sample["arrivals"] > 0]]
        is_rough = (places < self.ground.anywhere) | (places >= self.ground.on_site)
        if 2 * np.count_nonzero(is_rough) < SAMPLE:
            self.jitter.update(children(self.particles, sample, newcomers, self.ground), heard, self.model)

    def _follow_the_targets(self) -> None:
        """Expect newcomers to come as often as the known targets did, and to have gains like theirs."""
        model = self.model
        accounts, targets, *_ = self.particles
        sample = evenly_drawn(np.exp(accounts["weight"]), SAMPLE)
        is_held = np.arange(targets.shape[1]) < accounts["held"][sample, None]
        held = targets.take(sample, axis=0)[is_held]
        self.gains_db = held["gain_db"].astype(float)
        if not len(held):
            return
        age_s = held["on_s"] + held["off_s"]
        arrived = np.count_nonzero(age_s < 0.999 * age_s.max()) / SAMPLE + model.arrival_weight
        self._arrivals_per_s = arrived / (float(age_s.max()) + model.arrival_weight * model.arrival_s)
        mean_db = float(self.gains_db.mean())
        doubt_db2 = FIRST_SCALE_DB**2 * SAMPLE / len(self.gains_db)
        scale_db = float(np.sqrt(self.gains_db.var() + doubt_db2))
        old = self._births
        if abs(mean_db - old.mean_db) > old.scale_db / 2 or not 0.7 < scale_db / old.scale_db < 1.4:
            self._births = births_about(mean_db, scale_db, self.ground, self.model, self._rng)


def _fitting_gains_db(sets: Ints, heard: Heard, ground: Ground) -> Floats:
    """Return, for each set of places, the shared gain at which its sum has the frame's mean level."""
    power = (to_mw(ground.level_db[sets]) * (sets >= 0)[..., None]).sum(axis=1)
    signal_db = to_dbm(np.maximum(to_mw(heard.level_db) - heard.noise, heard.noise))
    gain_db = (signal_db - to_dbm(power))[:, heard.use == LEVEL].mean(axis=1)
    return np.asarray(np.clip(gain_db, -WILDEST_GAIN_DB, WILDEST_GAIN_DB))


def _by_count(events: Records) -> Records:
    return events.take(np.argsort(events["count"].astype(np.uint8), kind="stable"))


def _evidence(branches: list[Branches]) -> float:
    return log_sum(np.concatenate([branch.accounts["weight"] for branch in branches]))


def _joined(parts: tuple[Records, ...]) -> Records:
    """As bytes, since NumPy would copy records field by field."""
    return np.concatenate([part.view(np.uint8) for part in parts]).view(parts[0].dtype)


# How much the levels stray from frame to frame, learnt from the readings by a grid Bayes filter.
#
# All particles share it. If each had a size of its own, the luck of that draw would decide between counts.

# From ten-second means of a beacon to single packets of a wristband.
SIZES_DB = np.geomspace(0.25, 5, 12)
# The chance per frame that the jitter takes the next size up or down, and that it takes any other.
STEP = 0.01
JUMP = 1e-6


class Jitter:
    def __init__(self) -> None:
        self._belief = np.full(len(SIZES_DB), 1 / len(SIZES_DB))

    @property
    def db(self) -> float:
        return float(np.sqrt(self._belief @ SIZES_DB**2))

    def update(self, sample: Particles, heard: Heard, model: SumModel) -> None:
        """The particles are a sample of those that explain the frame, before they have learnt from it."""
        logs = np.array([hear(sample, heard._replace(jitter_db=size), model, False) for size in SIZES_DB])
        mean = logs.mean(axis=1)
        belief = self._belief * np.exp(mean - mean.max())
        belief = np.convolve(belief / belief.sum(), [STEP, 1, STEP], "same") + JUMP
        self._belief = belief / belief.sum()
