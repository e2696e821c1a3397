"""A site's measurement model: the radio map and the fingerprints, as a product of experts.

    log L = a · log L(radio map) / max(misfit, 1) + b · log L(fingerprints)

Plain nearest neighbours get a share of the resulting belief. Held-out blocks choose that share, a and b.
A model whose residuals are larger than it claims is widened by that ratio.
"""

from dataclasses import replace
from functools import cached_property
from statistics import median

import numpy as np
from scipy.sparse import csr_array
from scipy.special import log_softmax, logit, softmax

from locbin._common.arrays import Bools, Floats, Ints
from locbin.model.detection import LOST, STRAY, smoother
from locbin.model.occupancy import log_prior
from locbin.model.tolerance import MISFIT_PROBABILITY
from locbin.model.trained import Trained
from locbin.model.validation import Kernel, Validation
from locbin.runtime.measurement.fingerprints import NEIGHBOURS, Fingerprints
from locbin.runtime.measurement.interface import (
    ANY_GAIN_DB,
    UNNAMED,
    Evidence,
    GainFit,
    MeasurementModel,
    Reading,
)
from locbin.runtime.measurement.radio_map import RadioMap, SpotFit

# Between survey points, a place may be this much louder or quieter at all sensors than the map has it.
PLACE_DB = 2.0
# Among hundreds of access points, some have always been moved or replaced.
DISAGREEING_SCANS = 0.25
# A position is like a mean within this many spacings of the survey, and like a median beyond.
SOFT_SPACINGS = 3.0
# Maps are made for devices that are weaker than the survey's, in steps of about a level's spread.
WEAKER_STEP_DB = 4.0
MOST_STEPS = 3
# No spot is less like a reading than this share of the likest, so that the radio map has a say everywhere.
UNLIKE = 1e-9
# A guess at the room rests on this share of the radio map's evidence, since a room is not one Gaussian.
GUESS_POWER = 0.4
# Where no kernel was chosen, a density starts from this one.
PLAIN_KERNEL = Kernel(width_db=1.0, flip=0.2)
# Where a point's rows repeat closely, this many of them say all that its hundreds would.
ALIKE_ROWS = 4


def measurement_model(trained: Trained, method: str) -> MeasurementModel:
    return NearestNeighbours(trained) if method == "knn" else ProductOfExperts(trained)


def with_neighbours(logs: Floats, by_neighbours: Floats, share: float) -> Floats:
    """Return the belief over the spots, from the experts' logs, once the neighbours have their share."""
    return np.asarray((1 - share) * softmax(logs, axis=-1) + share * by_neighbours)


class ProductOfExperts:
    def __init__(self, trained: Trained) -> None:
        self._trained = trained
        self._log_prior = log_prior(trained, trained.columns[-1].places)
        self._weaker_maps: dict[int, RadioMap] = {}
        self._floor_dbm = trained.limits.floor_dbm
        self.softness_m = SOFT_SPACINGS * trained.columns[-1].places.spacing_m

    def explain(self, reading: Reading) -> Evidence:
        tuning = self._trained.tuning
        if self._is_cut_off(reading):
            return self._nearest_sensor(reading)
        reading = self._as_surveyed(reading)
        evidence = self.by_radio_map(reading, tuning.gain_spread_db)
        logs = tuning.map_power * evidence.log_likelihood + self._log_prior
        if tuning.fingerprint_power:
            logs += (
                tuning.fingerprint_power
                * self.by_fingerprints(reading, [tuning.kernel], tuning.gain_spread_db)[0]
            )
        if share := tuning.nearest_share:
            logs = np.log(with_neighbours(logs, self.by_neighbours(reading), share))
        if self._trained.beyond_the_survey.any() and self._trained.has_fingerprints:
            logs = self._with_the_unsurveyed(logs, evidence.log_likelihood + self._log_prior)
        familiar_nats = self._familiar_nats(reading)
        if np.isfinite(familiar_nats):
            # Fingerprints say nothing of a reading that is unlike them all. The radio map can still guess.
            guess = log_softmax(GUESS_POWER * evidence.log_likelihood) + logit(UNNAMED)
            logs = np.logaddexp(log_softmax(logs) + familiar_nats, guess)
        return evidence._replace(log_likelihood=logs, familiar_nats=familiar_nats)

    def explain_gain(self, reading: Reading, expected_db: float) -> list[GainFit]:
        tuning = self._trained.tuning
        # A room's corners differ from its mean, by no gain.
        if tuning.kernel and not (self._trained.resolves_spots or self._trained.beyond_the_survey.any()):
            return [self._fingerprints.gains(reading.level_dbm, reading.listening, tuning.kernel)]
        fit = self._fit(self._map_for(expected_db), reading, ANY_GAIN_DB)
        power = tuning.map_power * fit.power
        variance_db2 = fit.gain_variance_db2 / power + PLACE_DB**2
        kinds = [GainFit(fit.log_likelihood * power + self._log_prior, fit.gain_db, variance_db2)]
        if self._trained.resolves_spots:
            fit = self._fit(self._surveyed_map, reading, ANY_GAIN_DB)
            kinds.append(GainFit(fit.log_likelihood * power, fit.gain_db, fit.gain_variance_db2))
        return kinds

    def knows_more(self, reading: Reading) -> bool:
        validation = self._trained.validation
        is_surveyed_grid = validation is not None and validation.mean_error_m is not None
        return bool(np.isnan(reading.level_dbm[reading.listening]).any()) or not is_surveyed_grid

    def surprise_at(self, spots: Ints) -> Floats:
        missed = self._map.missed(spots, self._trained.limit_dbm).prod(axis=1)
        return np.asarray(-np.log(np.maximum(missed, LOST)))

    def by_radio_map(self, reading: Reading, gain_spread_db: float) -> Evidence:
        fit = self._fit(
            self._map_for(reading.gain_db), reading, float(np.hypot(gain_spread_db, reading.gain_spread_db))
        )
        heard = np.isfinite(reading.level_dbm)
        misfit = float(fit.misfit)
        logs = fit.tempered
        return Evidence(
            logs,
            misfit,
            self._surprise(reading, logs, fit.gain_db),
            tolerated=DISAGREEING_SCANS * heard.sum() * self._trained.is_sparse,
            widening=float(fit.widening),
            residual_db=self._map.residual_db(reading.level_dbm, logs, fit.gain_db),
        )

    def by_fingerprints(
        self, reading: Reading, kernels: list[Kernel | None], gain_spread_db: float = 0.0
    ) -> Floats:
        """Kernels × spots."""
        logs = self._fingerprints.log_likelihoods(
            reading.level_dbm, reading.listening, kernels, gain_spread_db
        )
        top = logs.max(axis=1, keepdims=True)
        likeness = np.exp(logs - top)
        if not self._trained.surveys_positions:
            # One row cannot show that a reading is unlike its cell. It counts as a row of the likest cell.
            rows = self._trained.points.windows
            likeness = np.maximum(likeness, (rows == 1) / rows[logs.argmax(axis=1), None])
        return np.asarray(np.log((self._to_spots @ likeness.T).T + UNLIKE))

    def by_neighbours(self, reading: Reading) -> Floats:
        """Return each spot's share of the weight of the survey's most similar frames."""
        trained = self._trained
        weight = self._all_fingerprints.nearest(reading.level_dbm, reading.listening)
        uniform = 0.0 if trained.surveys_positions else _uniform_share(trained.validation)
        weight = (1 - uniform) * weight / weight.sum() + uniform / len(weight)
        return np.bincount(self._spot_of_point, weight, len(trained.columns[-1])) + np.finfo(float).tiny

    def _familiar_nats(self, reading: Reading) -> float:
        """Only a survey by name can lack a room, unless assumed rows or the law of path loss fill it in.

        Scans that needed the Sørensen distance differ too much between phones to have a density.
        """
        trained = self._trained
        kernel = trained.tuning.kernel or (None if trained.is_sparse else PLAIN_KERNEL)
        is_complete = trained.surveys_positions or trained.assumed_cells or trained.beyond_the_survey.any()
        if is_complete or kernel is None or not trained.tuning.fingerprint_power:
            return np.inf
        return self._fingerprints.familiar_nats(reading.level_dbm, reading.listening, kernel)

    def _with_the_unsurveyed(self, blended: Floats, by_map: Floats) -> Floats:
        """Fingerprints cannot speak of a place that they lack. They share out what the map gives the others.

        A survey leaves out the places that are used least, and the fewer that it leaves out the more so.
        """
        surveyed = ~self._trained.beyond_the_survey
        shift = np.logaddexp.reduce(by_map[surveyed]) - np.logaddexp.reduce(blended[surveyed])
        return np.asarray(np.where(surveyed, blended + shift, by_map + np.log(1 - surveyed.mean())))

    def _as_surveyed(self, reading: Reading) -> Reading:
        """A stronger device is heard where the survey's transmitter would not have been."""
        if reading.gain_db <= 0 or not self._trained.has_fingerprints:
            return reading
        level_dbm = np.where(reading.level_dbm < self._trained.limits.limit_dbm, np.nan, reading.level_dbm)
        return replace(reading, level_dbm=level_dbm) if np.isfinite(level_dbm).any() else reading

    def _map_for(self, gain_db: float) -> RadioMap:
        """A survey says how often its own transmitter is heard, and a weaker one is heard less."""
        steps = min(round(-gain_db / WEAKER_STEP_DB), MOST_STEPS)
        if steps <= 0 or not self._trained.has_fingerprints:
            return self._map
        if steps not in self._weaker_maps:
            self._weaker_maps[steps] = self._map.weaker(
                steps * WEAKER_STEP_DB, self._trained.limits.limit_dbm
            )
        return self._weaker_maps[steps]

    def _fit(self, radio_map: RadioMap, reading: Reading, gain_spread_db: float) -> SpotFit:
        level_dbm = np.maximum(reading.level_dbm, self._floor_dbm)
        fit = radio_map.fit(level_dbm[None], reading.listening[None], reading.limit_dbm, gain_spread_db)
        return SpotFit(*(part[0] for part in fit))

    def _surprise(self, reading: Reading, logs: Floats, gain_db: Floats) -> Floats:
        """1 / P(silent | the rest) is the posterior mean of 1 / P(silent | spot)."""
        silent: Bools = np.isnan(reading.level_dbm) & reading.listening
        heard_dbm = reading.level_dbm[np.isfinite(reading.level_dbm)].tolist()
        if not (heard_dbm and silent.any()):
            return np.zeros(len(silent))
        weight = np.exp(logs - logs.max())
        likely = np.flatnonzero(weight > 1e-3 * weight.max())
        # The law may be far off at its weak end, so a sensor is missed only among the louder half.
        missed = self._map.missed(likely, median(heard_dbm) - gain_db[likely])
        return np.asarray(np.log((weight[likely] / missed).sum(axis=1) / weight[likely].sum()) * silent)

    def _is_cut_off(self, reading: Reading) -> bool:
        """Whether one sensor hears a device that others should hear too, wherever it is."""
        if not reading.is_lone or self._survey_has_lone_frames:
            return False
        silent = np.isnan(reading.level_dbm) & reading.listening
        missed = self._map.missed(np.arange(self._map.level_dbm.shape[1]), self._trained.limit_dbm)
        return bool(missed[silent].prod(axis=0).max() < 2 * LOST)

    def _nearest_sensor(self, reading: Reading) -> Evidence:
        """Receivers such as ESPresense's keep quiet past a distance that the user sets.

        One level then allows a whole ring of places, and a pocket moves the ring. What is left to go on is
        that every other sensor has less.
        """
        cut_off = replace(reading, limit_dbm=float(np.nanmax(reading.level_dbm)))
        logs = self._fit(self._censored_map, cut_off, ANY_GAIN_DB).log_likelihood.astype(float)
        return Evidence(logs, np.nan, np.zeros(len(reading.level_dbm)), tolerated=1, trust=MISFIT_PROBABILITY)

    @cached_property
    def _survey_has_lone_frames(self) -> bool:
        heard = np.isfinite(self._trained.survey.level_dbm).sum(axis=1)
        return self._trained.is_sparse or bool(np.count_nonzero(heard == 1) > STRAY * len(heard))

    @cached_property
    def _map(self) -> RadioMap:
        return RadioMap.of(self._trained, self._trained.columns[-1])

    @cached_property
    def _surveyed_map(self) -> RadioMap:
        return RadioMap.of(self._trained, self._trained.columns[0])

    @cached_property
    def _censored_map(self) -> RadioMap:
        return self._map.censored()

    @cached_property
    def _fingerprints(self) -> Fingerprints:
        are_alike = self._trained.resolves_spots and self._trained.surveys_positions
        return Fingerprints(self._trained, ALIKE_ROWS) if are_alike else self._all_fingerprints

    @cached_property
    def _all_fingerprints(self) -> Fingerprints:
        return Fingerprints(self._trained)

    @cached_property
    def _spot_of_point(self) -> Ints:
        points = self._trained.points.places
        spots = self._trained.columns[-1].places
        return np.arange(len(points)) if len(spots) == len(points) else spots.nearest_to(points)

    @cached_property
    def _to_spots(self) -> csr_array:
        """Spots × points. A point is shared among the spots around it, or among those of its room."""
        trained = self._trained
        points = trained.points.places
        spots = trained.columns[-1].places
        if not trained.surveys_rooms:
            return csr_array(smoother(spots, points, spacings=0.5).T)
        is_inside = trained.plan.rooms_holding(points)[:, None] == trained.plan.rooms_holding(spots)
        # A room that was never surveyed may be as like a reading as the others are on average.
        share = is_inside + ~is_inside.any(axis=0) / len(points) / len(trained.plan.rooms)
        room = trained.plan.rooms_holding(spots) + 1
        return csr_array((share / np.bincount(room)[room]).T)


class NearestNeighbours(ProductOfExperts):
    """The usual baseline: the weighted mean of the survey's most similar frames."""

    def __init__(self, trained: Trained) -> None:
        super().__init__(trained)
        self.softness_m = np.inf

    def explain(self, reading: Reading) -> Evidence:
        logs = np.log(self.by_neighbours(reading))
        evidence = self.by_radio_map(reading, 0.0)
        return evidence._replace(log_likelihood=logs, familiar_nats=self._familiar_nats(reading))


def _uniform_share(validation: Validation | None) -> float:
    """Neighbours that agree are not yet certainty. A split vote shows about half of the held-out misses.

    One more block, or with none one more neighbour, is taken to have missed.
    """
    if validation is None or validation.right is None:
        return 1 / (NEIGHBOURS + 1)
    return (1 - validation.right * validation.blocks / (validation.blocks + 1)) / 2
