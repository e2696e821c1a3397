"""`locbin demo` and `locbin simulate`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import locbin
from locbin.cli import flags
from locbin.cli.printing import print_result
from locbin.formats.files import DEFAULT_MODEL


def demo(out: flags.Folder = Path("locbin-demo"), force: flags.Force = False) -> None:
    """Simulate an office, train, locate and draw."""
    print("Simulating an office in which several beacons are on the air at once.", flush=True)
    found = locbin.demo(out, force=force)
    first = found[found["frame"] == found["frame"].iloc[0]]
    print()
    print_result(first.to_dict("records"), list(found))
    print(f"\nOpen {out / 'found.png'} to see these on the floor plan. To go on:")
    print(f"  locbin locate {out / 'readings.csv'} --model {out / DEFAULT_MODEL} --map found.png --frame 1")


def simulate(
    scenario: flags.ScenarioFile,
    out: flags.Folder,
    seed: flags.Seed = None,
    walk: Annotated[
        int | None,
        Option(metavar="K", help="Simulate this many walkers, in place of the scenario's targets."),
    ] = None,
    visits: Annotated[
        int | None,
        Option(metavar="K", help="Simulate targets that come, rest and go, up to this many at once."),
    ] = None,
    force: flags.Force = False,
) -> None:
    """Write a scenario's survey, sensors, readings and truth."""
    for path in locbin.simulate(scenario, out, seed=seed, walk=walk, visits=visits, force=force):
        print(f"Wrote {path}")
