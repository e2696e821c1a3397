"""The one way to locate: a frame goes in, a fix comes out."""

from dataclasses import replace
from math import exp

import numpy as np

from locbin._arrays import Bools, Floats, to_dbm
from locbin._errors import LocbinError
from locbin.runtime import posterior
from locbin.runtime.frame import AMBIGUOUS, EMPTY, OK, UNEXPLAINED, Belief, Fix, Frame, Target
from locbin.runtime.likelihood import Likelihood, Scorer
from locbin.runtime.options import Options
from locbin.runtime.pool import Pool
from locbin.runtime.search import Search
from locbin.runtime.tube import Tube
from locbin.training.dictionary import SURVEYED, Trained

# Under this probability, the rivals of an answer have a third of its own or more.
SURE = 0.75
# A level this far under all that a sensor heard in training is no transmitter on the site.
UNDER_THE_SURVEY_DB = 6.0
# A level this close to the noise floor is the floor.
AT_THE_FLOOR_DB = 0.5
NOBODY = Belief(np.empty((1, 0), dtype=np.int32), np.ones(1))


class Locator:
    """A model made ready to locate. `listening` marks the sensors in use; the default is all."""

    def __init__(self, trained: Trained, options: Options, listening: Bools | None = None) -> None:
        self.trained, self.options = _with_tube_options(trained, options), options
        self.listening = np.ones(len(trained.sensors), dtype=bool) if listening is None else listening
        self.scorers = {columns.kind: Scorer(columns, trained.hearing) for columns in trained.columns}
        self.eta_db = {columns.kind: self.trained.eta_db(columns) for columns in trained.columns}
        self.column_names = {columns.kind: trained.column_names(columns) for columns in trained.columns}
        self._search = Search(trained)
        noise_mw = trained.hearing.noise_mw
        weakest_dbm = np.nanmin(trained.survey.level_dbm, axis=0) - UNDER_THE_SURVEY_DB
        self._quiet_dbm = np.where(noise_mw > 0, to_dbm(noise_mw) + AT_THE_FLOOR_DB, weakest_dbm)
        room = max(len(columns) for columns in trained.columns) * options.per_cell
        if (options.targets or 0) > room:
            raise LocbinError(f"--targets is {options.targets}, and the model has room for {room}.")

    def locate(self, frame: Frame) -> Fix:
        level_dbm = self.levels_dbm(frame)
        if self.is_silent(level_dbm):
            return Fix(frame, EMPTY, (), "", np.full(len(level_dbm), np.nan), (), NOBODY)
        count = 1 if frame.tag else self.options.targets
        pools = self.search(level_dbm, count)
        if self.options.method == "pop":
            return self.describe(frame, pools, posterior.choose(pools))
        from locbin.runtime.relaxed import solve

        return self.describe(frame, pools, solve(pools, self.options.method, count))

    def levels_dbm(self, frame: Frame) -> Floats:
        return np.where(self.listening, frame.level_dbm, np.nan)

    def is_silent(self, level_dbm: Floats) -> bool:
        return not (level_dbm > self._quiet_dbm).any()

    def pool(self, kind: str, level_dbm: Floats) -> Pool:
        tube = Tube.around(level_dbm, self.eta_db[kind], self.trained.hearing.noise_mw)
        return Pool(Likelihood(self.scorers[kind], level_dbm, self.listening), tube, self.options.per_cell)

    def search(self, level_dbm: Floats, count: int | None) -> list[Pool]:
        """Search each kind of column on its own: in one beam, broad columns push out sharp ones."""
        pools = []
        for kind in self.scorers:
            pool = self.pool(kind, level_dbm)
            if count is None and self.trained.hearing.noise_mw.any():
                pool.add(np.empty((1, 0), dtype=int))
            settled = False
            if kind == SURVEYED:
                settled = self._search.sharp(pool, count)
            else:
                self._search.broad(pool, count)
            if count:
                pool.keep_only(count)
            if pool.groups:
                pools.append(pool)
            if settled:
                break
        return pools

    def describe(self, frame: Frame, pools: list[Pool], choice: posterior.Choice) -> Fix:
        cells, pool, members = self.trained.cells, choice.pool, choice.members
        columns = pool.scorer.columns
        belief, total = posterior.belief_of(pools)
        places, in_cells = columns.places[members], columns.cell[members]
        if columns.kind != SURVEYED and self.options.method == "pop" and len(members):
            places = posterior.central_places(choice)
            in_cells = cells.holding(places)
        names = self.column_names[columns.kind]
        targets = [
            Target(cell, x, y, floor, posterior.probability_near(belief, cells, cell), names[member])
            for cell, (x, y), floor, member in zip(
                in_cells.tolist(), places.xy_m.tolist(), places.floor.tolist(), members.tolist(), strict=True
            )
        ]
        power_mw = pool.scorer.power_mw(members)
        disagreeing = pool.tube.rows[pool.tube.violated(power_mw)]
        if len(disagreeing):
            status = UNEXPLAINED
        elif not targets:
            status = EMPTY
        elif columns.kind == SURVEYED:
            status = OK if exp(choice.log_posterior - total) >= SURE else AMBIGUOUS
        else:
            sureness = min(
                posterior.probability_of_count(belief, len(targets)), *(t.probability for t in targets)
            )
            status = OK if sureness >= SURE else AMBIGUOUS
        residual_db = self.levels_dbm(frame) - to_dbm(power_mw + self.trained.hearing.noise_mw)
        targets.sort(key=lambda target: target.cell)
        return Fix(
            frame, status, tuple(targets), columns.kind, residual_db, tuple(disagreeing.tolist()), belief
        )


def _with_tube_options(trained: Trained, options: Options) -> Trained:
    settings = trained.settings
    if options.coverage is not None:
        settings = replace(settings, coverage=options.coverage, eta_db=None)
    if options.eta_db is not None:
        settings = replace(settings, eta_db=options.eta_db)
    return replace(trained, settings=settings)
