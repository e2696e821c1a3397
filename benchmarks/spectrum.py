"""`locbin spectrum` on four receivers' made-up rtl_power files: its memory as they grow, and its speed
against pandas, which only parses them.

python benchmarks/spectrum.py
"""

import os
import subprocess
import sys
import tempfile
import time
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

SWEEPS = (15_000, 150_000)
NAMES = ("door", "hall", "desk", "store")
START = datetime(2026, 5, 31)
PEER = "import sys, pandas; [pandas.read_csv(path, header=None) for path in sys.argv[1:]]"


def write(path: Path, sweeps: int, rng: np.random.Generator) -> None:
    bins = [", ".join(f"{level:.2f}" for level in (*row, row[-1])) for row in rng.normal(-20, 1, (97, 64))]
    with path.open("w") as file:
        for second in range(sweeps):
            when = f"{START + timedelta(seconds=second):%Y-%m-%d, %H:%M:%S}"
            file.write(f"{when}, 433000000, 435000000, 31250.00, 4096, {bins[second % len(bins)]}\n")


def cost(*words: object) -> tuple[float, float]:
    """Seconds, and the most memory in MB."""
    started = time.perf_counter()
    with subprocess.Popen([sys.executable, *map(str, words)], stderr=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{words} failed")
    return time.perf_counter() - started, usage.ru_maxrss / 1024


def main() -> None:
    rng = np.random.default_rng(0)
    memory_mb = []
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{name}.csv") for name in NAMES]
        out = Path(folder, "out.csv")
        costs = []
        for sweeps in (100, *SWEEPS):
            for path in paths:
                write(path, sweeps, rng)
            own_s, own_mb = cost("-m", "locbin", "spectrum", *paths, "--band", "433.8M:434M", "--out", out)
            peer_s, peer_mb = cost("-c", PEER, *paths)
            costs.append((own_s, peer_s))
            if sweeps not in SWEEPS:
                continue  # So few take only the time of starting up.
            own_s, peer_s = np.subtract(costs[-1], costs[0])
            memory_mb.append(own_mb)
            print(
                f"{sweeps:,} sweeps each, {sum(path.stat().st_size for path in paths) / 1e6:.0f} MB in all: "
                f"{own_s:.1f} s less start-up, and {own_mb:.0f} MB; "
                f"{own_s / peer_s:.1f}× the time of pandas, and {own_mb / peer_mb:.2f}× its memory"
            )
    print(f"{SWEEPS[1] // SWEEPS[0]}× the input takes {memory_mb[1] / memory_mb[0]:.2f}× the memory")


if __name__ == "__main__":
    main()
