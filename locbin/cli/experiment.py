"""`locbin experiment`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import locbin
from locbin.cli import flags
from locbin.cli.printing import print_rows


def experiment(
    out: flags.Folder = Path("experiment"),
    runs: Annotated[
        int, Option(metavar="N", help="How many random problems to draw for each setting.")
    ] = 100,
    methods: Annotated[
        str | None,
        Option(
            metavar="A,B,…",
            help="The solvers to compare. Default: pop,sdp,sdp-plain,bp,rwr,promp. Also: lattice, "
            "sdp-least-squares.",
        ),
    ] = None,
    m: Annotated[
        str | None,
        Option(
            "--m",
            metavar="A,B,…",
            help="The numbers of measurements to try, which are the rows of A. Default: 20,25,…,50.",
        ),
    ] = None,
    k: Annotated[
        str | None,
        Option("--k", metavar="A,B,…", help="The numbers of ones in x to try. Default: 10,15,…,50."),
    ] = None,
    eta: Annotated[
        str | None, Option(metavar="A,B,…", help="The bounds of the noise to try. Default: 0,0.05.")
    ] = None,
    n: Annotated[int, Option("--n", metavar="N", help="The length of x.")] = 100,
    seed: Annotated[int, Option(metavar="N", help="Chooses the random problems.")] = 0,
    jobs: flags.Jobs = -1,
    scheduler: flags.Scheduler = None,
    force: flags.Force = False,
) -> None:
    """Compare the solvers on random problems.

    Each must find x, with k ones among n entries, from m measurements y = Ax + noise.
    Run it again to resume after an interruption.
    """
    lists = {"methods": (methods, str), "m": (m, int), "k": (k, int), "eta": (eta, float)}
    chosen: dict[str, Any] = {
        name: flags.listed(name, text, kind) for name, (text, kind) in lists.items() if text is not None
    }
    results = locbin.experiment(
        out, runs=runs, n=n, seed=seed, jobs=jobs, scheduler=scheduler, force=force, **chosen
    )
    means = results.groupby(["eta", "method"], as_index=False).agg(
        exact=("exact", "mean"), seconds=("seconds", "median")
    )
    print_rows(means.to_dict("records"), list(means), digits=3)
    print(f"\nWrote results.csv and four figures in {out}")
