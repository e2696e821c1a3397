"""Mutation testing: the share of small faults, put in by Cosmic Ray, that the tests of their part catch.

    python benchmarks/mutants.py [COUNT] [NAME ...]

It works on copies of the project, and prints each mutant that survives. Give their names to try those again.
"""

import ast
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from hashlib import sha256
from importlib.util import cache_from_source
from pathlib import Path
from queue import Queue
from typing import NamedTuple

from cosmic_ray.ast import ast_nodes, get_ast
from cosmic_ray.mutating import mutate_code
from cosmic_ray.plugins import get_operator, operator_names

ROOT = Path(__file__).parents[1]
SEED = 0
JOBS = 2
PATIENCE_S = 400
# Files of locbin/runtime, and their tests in tests/runtime, the quickest first.
PARTS = {
    "measurement/*.py": "measurement_formulas caution silence gains measurement",
    "tracking/*.py": "filters tracker_rules modes tracking",
    "sums/*.py": "sum_filter sum_tracking visits",
    "health/*.py": "diagnosis silence sensor_states faults",
    "status.py": "belief caution trust",
    "belief.py": "belief caution trust",
}
# A shift or a bitwise operator in place of arithmetic only crashes, which would flatter the tests.
IDLE = re.compile(r"_(LShift|RShift|BitOr|BitAnd|BitXor|Is|IsNot|Invert)$|ExceptionReplacer|RemoveDecorator")


class Mutant(NamedTuple):
    """`name` is a seeded hash of the line and the fault, so an edit elsewhere leaves the sample as it is."""

    name: str
    path: Path
    line: int
    operator: str
    occurrence: int
    tests: str

    def code(self) -> str:
        return mutate_code((ROOT / self.path).read_text(), get_operator(self.operator)(), self.occurrence)


def annotated(source: str) -> list[tuple[tuple[int, int], tuple[int, int]]]:
    """Where each type annotation starts and ends."""
    nodes = [
        getattr(node, part, None)
        for node in ast.walk(ast.parse(source))
        for part in ("annotation", "returns")
    ]
    return [((n.lineno, n.col_offset), (n.end_lineno, n.end_col_offset)) for n in nodes if n]


def mutants_of(path: Path, tests: str) -> Iterator[Mutant]:
    source = (ROOT / path).read_text()
    lines = source.splitlines()
    nodes = list(ast_nodes(get_ast(source)))
    annotations = annotated(source)
    for operator in operator_names():
        kind = get_operator(operator)
        if kind.arguments() or IDLE.search(operator):
            continue
        starts = [start for node in nodes for start, _ in kind().mutation_positions(node)]
        for occurrence, start in enumerate(starts):
            if not any(first <= start < last for first, last in annotations):
                line, column = start
                key = SEED, path.name, lines[line - 1], column, operator, starts[:occurrence].count(start)
                yield Mutant(
                    sha256(repr(key).encode()).hexdigest()[:8], path, line, operator, occurrence, tests
                )


def pass_in(copy: Path, tests: str) -> bool:
    files = [f"tests/runtime/test_{name}.py" for name in tests.split()]
    settings = os.environ | {"PYTHONPATH": str(copy), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-m", "pytest", "-xq", "--tb=no", *files]
    try:
        return not subprocess.run(
            command, cwd=copy, env=settings, capture_output=True, timeout=PATIENCE_S
        ).returncode
    except subprocess.TimeoutExpired:
        return False


def write(path: Path, code: str) -> None:
    path.write_text(code)
    # Python would not notice an edit of the same length within a second.
    Path(cache_from_source(str(path))).unlink(missing_ok=True)


def survives(mutant: Mutant, copies: Queue[Path]) -> bool:
    copy = copies.get()
    original = (copy / mutant.path).read_text()
    code = mutant.code()
    write(copy / mutant.path, code)
    has_survived = pass_in(copy, mutant.tests)
    write(copy / mutant.path, original)
    copies.put(copy)
    if has_survived:
        print(mutant.name, f"{mutant.path}:{mutant.line}", flush=True)
        for sign, text in (("-", original), ("+", code)):
            print(" ", sign, text.splitlines()[mutant.line - 1].strip(), flush=True)
    return has_survived


def main(count: str = "200", *names: str) -> None:
    mutants = [
        mutant
        for pattern, tests in PARTS.items()
        for path in (ROOT / "locbin/runtime").glob(pattern)
        for mutant in mutants_of(path.relative_to(ROOT), tests)
    ]
    sample = [mutant for mutant in sorted(mutants)[: int(count)] if mutant.name in names or not names]
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(JOBS) as pool:
        copies: Queue[Path] = Queue()
        folders = [Path(folder, str(job)) for job in range(JOBS)]
        for copy in folders:
            shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*"))
            copies.put(copy)
        every_test = " ".join(dict.fromkeys(" ".join(PARTS.values()).split()))
        if not all(pool.map(lambda copy: pass_in(copy, every_test), folders)):
            sys.exit("The tests fail with no fault put in.")
        survivors = sum(pool.map(lambda mutant: survives(mutant, copies), sample))
    print(f"{len(sample) - survivors} of {len(sample)} caught, drawn from {len(mutants):,}")


if __name__ == "__main__":
    main(*sys.argv[1:])
