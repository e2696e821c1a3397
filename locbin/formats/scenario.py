"""Reading a scenario or a plan, whatever its format."""

import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from locbin._errors import LocbinError
from locbin._feedback import log
from locbin._limits import MAX_PLAN_BYTES
from locbin.formats.files import FilePath, read_small
from locbin.formats.plan import build_site
from locbin.formats.schema import validated
from locbin.formats.text import text_of
from locbin.simulation.scenario import Scenario

DEFAULT_CELL_M = 2.0


def built_in_scenario() -> Path:
    """A wheel carries it beside this file; a checkout has it in scenarios/."""
    packaged = Path(__file__).with_name("office.toml")
    return packaged if packaged.exists() else Path(__file__).parents[2] / "scenarios" / "office.toml"


def is_scenario(source: object) -> bool:
    return isinstance(source, str | Path) and Path(source).suffix.lower() == ".toml"


@contextmanager
def blaming(file: FilePath) -> Iterator[None]:
    """Put the file's name before errors that arise from its content."""
    try:
        yield
    except LocbinError as error:
        raise LocbinError(f"{file}: {error}") from None


def read_plan(path: FilePath) -> Scenario:
    text = text_of(
        read_small(path, MAX_PLAN_BYTES), str(path), lambda note: log.warning("%s: %s", path, note)
    )
    try:
        content = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise LocbinError(f"{path}: not valid TOML: {error}.") from None
    document = validated(content, str(path))
    with blaming(path):
        plan, sensors = build_site(document, Path(path).parent)
    return Scenario(plan, sensors, document.seed, document.propagation, document.survey, document.targets)


def read_scenario(path: FilePath, seed: int | None = None) -> Scenario:
    """A plan that can be simulated: it has cells, by default a grid."""
    scenario = read_plan(path)
    if seed is not None and seed < 0:
        raise LocbinError(f"--seed must be 0 or more, not {seed}.")
    if not scenario.plan.defines_cells:
        scenario = replace(scenario, plan=replace(scenario.plan, cell_size_m=DEFAULT_CELL_M))
    return scenario if seed is None else replace(scenario, seed=seed)
