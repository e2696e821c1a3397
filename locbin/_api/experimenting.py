"""`locbin.experiment`."""

from collections.abc import Sequence
from dataclasses import astuple
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from locbin._common.errors import LocbinError
from locbin._common.feedback import log, progress
from locbin._common.runner import ALL_CORES, Runner
from locbin.formats.files import FilePath, make_folder
from locbin.formats.output.growing_csv import appender, rows_so_far
from locbin.formats.output.results import write_table
from locbin.formats.outputs import Output
from locbin.maps.experiment import FIGURES as CHARTS
from locbin.maps.experiment import draw_experiment
from locbin.recovery.methods import named_methods
from locbin.simulation.experiment import FIGURES, KEYS, plan_trials, run_trial, summarise


def experiment(
    out: FilePath = "experiment",
    *,
    runs: int = 100,
    methods: Sequence[Any] = ("pop", "sdp", "sdp-plain", "bp", "rwr", "promp"),
    method: Any = (),
    m: Sequence[int] = range(20, 51, 5),
    k: Sequence[int] = range(10, 51, 5),
    eta: Sequence[float] = (0.0, 0.05),
    n: int = 100,
    seed: int = 0,
    jobs: int = ALL_CORES,
    scheduler: str | None = None,
    force: bool = False,
) -> pd.DataFrame:
    """Compare the methods of `recover` on random problems: find x, with k ones among n entries, from m sums.

    out: the folder for results.csv and four figures. Each trial is added to trials.csv there as it ends, so a
        second call resumes.
    runs: how many random problems to draw for each setting.
    methods: the methods to compare. These may be those of `recover`, and two more: "sdp-plain" is the paper's
        own relaxation, with no trace penalty, and "sdp-least-squares" is "sdp" in its least-squares form.
    method: a function of your own from A, y and eta to x, which is run beside those. Or a list of functions,
        or a mapping from names to them. Their trials are run again at each call, since a function may have
        changed.
    m: the numbers of measurements to try, which are the rows of the Gaussian matrix A.
    k: the numbers of ones in x to try.
    eta: the noise bounds to try. Each measurement's noise is uniform within ± this.
    n: the length of x.
    seed: chooses the random problems.
    jobs: how many processes to use; -1 for all cores.
    scheduler: the address of a Dask cluster to run on instead.
    force: overwrite any file in the way. By default, one that you made or edited is first renamed.

    Returns a table with a row per setting and method: how often x was exact, its errors, and the time taken.
    """
    named = named_methods(methods) | named_methods(method)
    trials = plan_trials(seed, n, eta, m, k, named, runs)
    runner = Runner(jobs, scheduler)
    folder = Output(make_folder(out), "experiment", force)
    journal = Path(out, "trials.csv")
    try:
        done = {
            tuple(row[: len(KEYS)]): list(map(float, row[len(KEYS) :]))
            for row in rows_so_far(journal, KEYS + FIGURES)
        }
    except ValueError as error:
        raise (
            error
            if isinstance(error, LocbinError)
            else LocbinError(f"{journal}: damaged ({error}). Remove it.")
        ) from None
    key = {trial: tuple(map(str, astuple(trial))) for trial in trials}
    own = {name for name, each in named.items() if each != name}
    waiting = [each for each in trials if each.method in own or len(done.get(key[each], ())) != len(FIGURES)]
    if len(waiting) < len(trials):
        log.info("Resuming: %s holds %d of the %d trials.", journal, len(trials) - len(waiting), len(trials))
    append = appender(journal, KEYS + FIGURES, is_private=False)
    for trial, figures in zip(
        waiting, progress(runner.map(partial(run_trial, named), waiting), "trials", len(waiting)), strict=True
    ):
        if trial.method not in own:
            append([[*astuple(trial), *figures]])
        done[key[trial]] = figures
    results = summarise(pd.DataFrame([[*astuple(t), *done[key[t]]] for t in trials], columns=KEYS + FIGURES))
    write_table(results.round(6), folder / "results.csv")
    for score, (name, _) in CHARTS.items():
        draw_experiment(results, list(named), score, folder / name)
    return results
