"""`locbin.Model` and `locbin.load`."""

from dataclasses import replace
from datetime import datetime
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from locbin._common.arrays import to_dbm
from locbin._common.errors import LocbinError
from locbin._common.options import taking
from locbin._common.runner import Runner
from locbin.formats.files import FilePath, blaming
from locbin.formats.model_file import ModelFile, load_model, save_model
from locbin.formats.output.exports import place_columns, sensors_table
from locbin.formats.output.results import write_table
from locbin.formats.outputs import Output
from locbin.formats.read_options import ReadOptions
from locbin.formats.tables.reader import Source, name_of
from locbin.model.columns import Columns
from locbin.model.progress import visits_by_cell
from locbin.model.summary import summary, windows_per_cell
from locbin.model.trained import Trained
from locbin.model.weaknesses import far_twins, filled_levels_dbm, look_alikes, mix_up_m
from locbin.runtime.options import OF_LOCATE, Options

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from locbin._api.explaining import Explanation
    from locbin._api.problem import Problem


class Model:
    """A trained site: what each sensor hears of a transmitter in each cell.

    A cell is a room or a small patch of floor, and a target is a transmitter to be found. Get a model from
    `locbin.train` or `locbin.load`.
    """

    def __init__(self, trained: Trained, is_simulated: bool = False) -> None:
        self._trained = trained
        self._is_simulated = is_simulated
        self._file: ModelFile | None = None

    def __repr__(self) -> str:
        return f"<locbin.Model: {len(self._trained.sensors)} sensors, {len(self._trained.cells)} cells>"

    def _repr_html_(self) -> str:
        """A notebook shows the summary."""
        cell = '<{0} style="text-align: left; vertical-align: top">{1}</{0}>'.format
        rows = (
            f"<tr>{cell('th', escape(label))}{cell('td', escape(text))}</tr>"
            for label, text in summary(self._trained)
        )
        return f"<table><caption>locbin.Model</caption>{''.join(rows)}</table>"

    def save(self, path: FilePath, *, force: bool = False) -> None:
        """Write the model as one file.

        path: the file. One that is there already stays whole until the new one is complete.
        force: overwrite any file in the way. By default, one that you made or edited is first renamed.

        If this model was loaded from that file, and another program has changed the file since, both versions
        are kept. This model is then saved under another name, and a `LocbinError` names the two files.
        """
        if self._file and self._file.is_at(path):
            self._file.save(self._trained, force)
        else:
            save_model(self._trained, path, force, self._is_simulated)

    @taking(OF_LOCATE)
    def locate(
        self,
        readings: Any,
        *,
        out: FilePath | None = None,
        map: FilePath | None = None,
        explain: FilePath | None = None,
        frame: str | float | datetime | None = None,
        sensors: Source | None = None,
        read: ReadOptions | None = None,
        jobs: int = 1,
        scheduler: str | None = None,
        force: bool = False,
        **options: Any,
    ) -> pd.DataFrame:
        """Find the targets in each frame, which is one moment's levels from all sensors.

        readings: a table of levels, as a path or a DataFrame. One frame may be a Series or a dict by sensor.
            An array has the levels in the order of `sensors()`, with a row for each frame.
        {options}
        out: a .csv, .jsonl or .parquet file to write the result to; "-" writes CSV to standard output.
        map: a .png, .svg, .pdf, .gif or .html file to draw it in.
        explain: a .png, .svg or .pdf file in which to draw the evidence for one frame.
        frame: the frame that `map` and `explain` draw, or the last one of a track or an animation. Give its
            name, or a time such as "2026-05-31 14:05", "14:05" or "90s".
        sensors: a table of sensor,alias, for readings that call the sensors by other names.
        read: a `ReadOptions`, for a table that needs help to be read.
        jobs: how many processes to use; -1 for all cores.
        scheduler: the address of a Dask cluster to run on instead.
        force: overwrite any file in the way. By default, one that you made or edited is first renamed.

        Returns a table with a row per target and frame. Trust the rows whose `status` is "ok". If each frame
        was a row of a DataFrame whose index is other than 0, 1, 2 and so on, the result has that row's index.
        """
        from locbin._api.locating import Request, as_table, locating

        label = None if frame is None else str(frame)
        runner = Runner(jobs, scheduler)
        read = read or ReadOptions()
        request = Request(Options(**options), read, out, map, label, sensors, runner, force, explain)
        table = as_table(readings, self._trained)
        with locating(self._trained, table, request) as (layout, fixes):
            rows = [(fix.frame.row, row) for fix in fixes for row in layout.as_rows(fix)]
        result = layout.as_data_frame([row for _, row in rows])
        index = table.index if isinstance(table, pd.DataFrame) else pd.RangeIndex(0)
        if not index.equals(pd.RangeIndex(len(index))) and all(place is not None for place, _ in rows):
            index = index[[place for place, _ in rows]]
            # A name that is both the index's and a column's would make grouping by it ambiguous.
            result.index = index.set_names([None if name in result else name for name in index.names])
        return result

    @taking(OF_LOCATE)
    def explain(
        self,
        levels: Any,
        x: Any = None,
        *,
        frame: str | float | datetime | None = None,
        target: str | None = None,
        read: ReadOptions | None = None,
        **options: Any,
    ) -> "Explanation":
        """Show why one frame gets its answer.

        levels: one frame, or a table of readings, in any form that `locate` takes.
        x: an answer of your own, to be scored too. It is a list of cells or rooms, or a vector of zeros and
            ones for the columns of `problem(levels)`.
        frame: which of a table's frames, by its name or its time. The default is the first. It is located
            after those before it, as `locate` would do.
        target: which device, if the frame has several. The default is the first.
        {options}
        read: a `ReadOptions`, for a table that needs help to be read.

        Returns an `Explanation`.
        """
        from locbin._api.explaining import explained
        from locbin._api.locating import Request, as_table, locating
        from locbin.formats.frame_choice import FrameChoice

        request = Request(Options(**options), read or ReadOptions())
        choice = FrameChoice(None if frame is None else str(frame), request.read.zone)
        with locating(self._trained, as_table(levels, self._trained), request) as (layout, fixes):
            next((fix for fix in fixes if target in (None, fix.frame.tag) and choice.offer(fix)), None)
        return explained(choice.chosen(), layout, request.options, x)

    def plot(
        self,
        found: Source | None = None,
        truth: Source | None = None,
        *,
        frame: str | int | None = None,
        ax: Any = None,
        read: ReadOptions | None = None,
    ) -> "Figure":
        """Draw the site, with a result and the true positions on it.

        found: a result of `locate`, or some of its rows.
        truth: the true positions, as for `locbin.evaluate`. A line joins each to the target that was found.
        frame: the name of one frame to draw, with its radii. By default all of the result's are drawn.
        ax: a Matplotlib Axes, or one for each floor that has a target. By default a new figure is made.
        read: a `ReadOptions`, if the truth needs help to be read.

        Returns the Matplotlib figure.
        """
        from locbin._api.plotting import plot_on_the_map

        return plot_on_the_map(self._trained, found, truth, frame, ax, read or ReadOptions())

    def plot_errors(
        self, found: Source, truth: Source, *, ax: Any = None, read: ReadOptions | None = None
    ) -> "Figure":
        """Map where a result's errors are: a dot at each true position, coloured by the mean error there.

        found: a result of `locate`.
        truth: the true positions, as for `locbin.evaluate`.
        ax: a Matplotlib Axes for each floor. By default a new figure is made.
        read: a `ReadOptions`, if the truth needs help to be read.

        Returns the Matplotlib figure.
        """
        from locbin._api.evaluating import scores_of
        from locbin.maps.charts import draw_error_map
        from locbin.maps.site import SiteMap

        return draw_error_map(SiteMap.of(self._trained), scores_of(found, truth, self._trained, read), ax)

    def problem(self, levels: Any, kind: str | None = None) -> "Problem":
        """State one frame as the problem y ≈ Ax, in the units that `recover` takes.

        levels: each sensor's level, as a mapping, a Series, a table of one frame, or an array in the order of
            `sensors()`.
        kind: "surveyed" for the spots that were measured, or "interpolated" for a grid estimated between
            them. The default is the kind with which `locate` answers this frame.

        Returns a `Problem`. The transmitters are taken to be as strong as the survey's.
        """
        from locbin._api.problem import problem_of

        return problem_of(self._trained, levels, kind and self._columns(kind).kind)

    def update(self, survey: Source, *, read: ReadOptions | None = None) -> "Model":
        """Return a new model that includes a further survey of some cells. This model stays as it is.

        survey: a path or a DataFrame. Its points replace the model's at the same places, and join the rest.
        read: a `ReadOptions`, for a table that needs help to be read.
        """
        from locbin.formats.output.live_files import holds_levels_as_sent
        from locbin.formats.tables.positions import Origin
        from locbin.formats.tables.survey import read_survey
        from locbin.training.update import updated

        trained = self._trained
        read = read or ReadOptions()
        read = replace(
            read,
            levels=read.levels or trained.settings.levels,
            not_heard=(*read.not_heard, *trained.settings.not_heard),
        )
        origin = Origin.of_model(trained.plan.projection)
        file = read_survey(survey, read, trained.sensors.index(), origin, trained.settings.unit)
        if not trained.knows_its_level:
            settings = replace(trained.settings, rx_adj_added=not holds_levels_as_sent(survey))
            trained = replace(trained, settings=settings)
        with blaming(name_of(survey, "survey")):
            return self._successor(updated(trained.in_unit(file.unit), file.survey, file.notes))

    def learn(
        self,
        readings: Source | None = None,
        *,
        sensors: Source | None = None,
        targets: int | None = None,
        reset: bool = False,
        read: ReadOptions | None = None,
    ) -> "Model":
        """Return a new model, improved by readings that have no positions. This model stays as it is.

        readings: a path or a DataFrame. A row whose `target` is a sensor says how the others hear that
            sensor.
        sensors: a table of sensor,x,y, which may add sensors, move them, or give them aliases.
        targets: pass 1 if each frame that names no device holds a single transmitter. Otherwise such a frame
            is used only if locbin is sure of that.
        reset: first drop all that was learnt before. It needs no readings.
        read: a `ReadOptions`, for a table that needs help to be read.
        """
        from locbin._api.learning import learn

        return self._successor(
            learn(self._trained, readings, sensors, targets, reset, read or ReadOptions())[0]
        )

    def describe(self) -> str:
        """Return a summary of what the model holds, what accuracy to expect of it, and where it is weak."""
        return "\n".join(f"{label}: {text}" for label, text in summary(self._trained))

    def sensors(self) -> pd.DataFrame:
        """Return a table with a row per sensor: its position, the levels surveyed and its noise floor.

        The `eta_…` columns say how many dB its level may differ from the prediction and still fit.
        """
        trained = self._trained
        level_dbm = trained.survey.level_dbm
        noise_mw = trained.limits.noise_mw
        return sensors_table(trained.sensors).assign(
            heard=pd.DataFrame(np.isfinite(level_dbm)).mean().to_numpy(float),
            weakest_dbm=np.fmin.reduce(level_dbm, initial=np.nan).astype(float),
            strongest_dbm=np.fmax.reduce(level_dbm, initial=np.nan).astype(float),
            noise_floor_dbm=np.where(noise_mw > 0, to_dbm(noise_mw), np.nan),
            **{f"eta_{columns.kind}_db": trained.eta_db(columns) for columns in trained.columns},
        )

    def cells(self) -> pd.DataFrame:
        """Return a table with a row per cell: its name, a point inside it, and its number of samples."""
        cells = self._trained.cells
        return pd.DataFrame(
            {"cell": cells.names, **place_columns(cells.places), "samples": windows_per_cell(self._trained)}
        )

    def look_alikes(self) -> pd.DataFrame:
        """Return the pairs of cells that sound alike, with the chance of a mix-up, worst first."""
        alike = look_alikes(self._trained)
        cells = self._trained.cells
        first, second = alike.pairs.T
        apart_m = np.linalg.norm(cells.places.xy_m[first] - cells.places.xy_m[second], axis=1)
        names = np.array(cells.names)
        return pd.DataFrame(
            {"cell": names[first], "other": names[second], "apart_m": apart_m, "chance": alike.chance}
        )

    def draw_coverage(
        self, path: FilePath | None = None, sensor: str | None = None, *, ax: Any = None, force: bool = False
    ) -> "Figure":
        """Map how well each cell is heard, and how far away the places are that sound most like it.

        path: a .png, .svg or .pdf file to write.
        sensor: a sensor's name, to map what that one hears instead.
        ax: in place of a `path`, a Matplotlib Axes for each panel.
        force: overwrite any file in the way. By default, one that you made or edited is first renamed.

        Returns the Matplotlib figure.
        """
        from locbin.maps import coverage
        from locbin.maps.site import SiteMap

        if path is not None and ax is not None:
            raise LocbinError("give either `path` or `ax`.")
        trained = self._trained
        site = SiteMap.of(trained)
        level_dbm = filled_levels_dbm(trained)
        to = ax if path is None else Output(path, "coverage", force)
        if sensor is not None:
            return coverage.draw_sensor(site, level_dbm, trained.sensors.row_of(sensor), to)
        visits = visits_by_cell(trained) if trained.learnt else None
        return coverage.draw_coverage(site, level_dbm, mix_up_m(trained), far_twins(trained), visits, to)

    def dictionary(self, kind: str | None = None, *, milliwatts: bool = False) -> pd.DataFrame:
        """Return the matrix A of y ≈ Ax: what each sensor (row) hears of a target at each place (column).

        kind: "surveyed" for the spots that were measured, or "interpolated" for a grid estimated between
            them. The default is the first of these that the model has.
        milliwatts: give milliwatts, in which targets add up, in place of dBm.

        The sensors' noise floor is not included.
        """
        columns = self._columns(kind)
        values = columns.power_mw if milliwatts else to_dbm(columns.power_mw)
        sensors = pd.Index(self._trained.sensors.names, name="sensor")
        return pd.DataFrame(values, sensors, self._trained.column_names(columns), copy=True)

    def export(
        self,
        path: FilePath,
        kind: str | None = None,
        *,
        milliwatts: bool = False,
        positions: bool = False,
        force: bool = False,
    ) -> None:
        """Write the matrix that `dictionary` gives.

        path: the CSV file to write.
        kind: "surveyed" for the spots that were measured, or "interpolated" for a grid estimated between
            them. The default is the first of these that the model has.
        milliwatts: give milliwatts, in which targets add up, in place of dBm.
        positions: add two rows, x and y, with each column's position in metres.
        force: overwrite any file in the way. By default, one that you made or edited is first renamed.
        """
        table = self.dictionary(kind, milliwatts=milliwatts)
        if positions:
            table.loc["x"], table.loc["y"] = self._columns(kind).places.xy_m.T
        table = table if milliwatts else table.round(3)
        write_table(table.reset_index(allow_duplicates=True), Output(Path(path), "dictionary", force))

    def _successor(self, trained: Trained) -> "Model":
        model = Model(trained)
        model._file = self._file
        return model

    def _columns(self, kind: str | None) -> Columns:
        columns = self._trained.columns[0] if kind is None else self._trained.of_kind(kind)
        if columns is None:
            kinds = " and ".join(columns.kind for columns in self._trained.columns)
            raise LocbinError(f'the model has no "{kind}" columns, only {kinds} ones.')
        return columns


def load(path: FilePath) -> Model:
    """Open a stored model.

    path: a file that `Model.save` or `locbin train` wrote, in this release or an earlier one.
    """
    file = ModelFile(path)
    trained = load_model(path)
    if trained.validation is None:  # An earlier release made no check, and the model holds its survey.
        from locbin.training.trainer import validated

        trained = validated(trained)
    model = Model(trained)
    model._file = file
    return model
