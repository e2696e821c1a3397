"""A made-up history of 1,000 targets over 90 days: how long one target's day takes, and a report.

python benchmarks/history.py [TARGETS DAYS [URL]]
"""

import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

import httpx
import numpy as np

import locbin
from locbin.history.database import Changes, History, Target
from locbin.history.stays import LONGEST_SPAN_S, Span

DAY_S = 86_400
SPANS_A_DAY = 60
PLAN = Path(__file__).parents[1] / "scenarios" / "office.toml"


def fill(source: str, targets: int, days: int, now_s: float) -> int:
    """Write day by day, as `live` would. Each target changes its room at every third span."""
    rng = np.random.default_rng(0)
    cells = locbin.train(no_survey=True, plan=PLAN).cells()
    places = [(cell.rpartition(" ")[0] or cell, x, y) for cell, x, y in cells[["cell", "x", "y"]].to_numpy()]
    rows = 0
    with closing(History(source, days + 1)) as history:
        for day in range(days):
            changes = Changes(now_s)
            for number in range(targets):
                tag = f"tag-{number}"
                ends_s = now_s + DAY_S * (day - days + np.arange(SPANS_A_DAY + 1) / SPANS_A_DAY)
                ends_s[1:-1] += rng.uniform(-600, 600, SPANS_A_DAY - 1)
                ends_s = ends_s.tolist()
                for i, place in enumerate(rng.integers(len(places), size=SPANS_A_DAY // 3).repeat(3)):
                    room, x, y = places[place]
                    span = Span(tag, 0, ends_s[i], ends_s[i + 1], ends_s[i - i % 3], room, "", x, y)
                    assert span.to_s - span.from_s < LONGEST_SPAN_S
                    changes.spans[tag, span.from_s] = span
                changes.targets.append(Target(tag, f"Pump {number}", now_s, 1))
            history.write(changes)
            rows += len(changes.spans)
    return rows


def main() -> None:
    targets, days = map(int, sys.argv[1:3]) if len(sys.argv) > 2 else (1000, 90)
    rng = np.random.default_rng(1)
    now_s = time.time()
    with tempfile.TemporaryDirectory() as folder:
        source = sys.argv[3] if len(sys.argv) > 3 else f"{folder}/site.db"
        rows = fill(source, targets, days, now_s)
        size = f", {Path(source).stat().st_size / 1e6:,.0f} MB" if Path(source).exists() else ""
        print(f"{targets:,} targets, {days} days, {rows:,} rows{size}")
        with (
            locbin.serve(plan=PLAN, history=source, port=0) as session,
            httpx.Client(trust_env=False) as client,
        ):
            for what, path, lasting_s in (
                ("one target's day", "api/history", DAY_S),
                ("all at one time", "page/moment", 0),
            ):
                times_s = []
                for _ in range(50):
                    from_s = round(now_s - DAY_S * rng.uniform(1, days))
                    target = f"Pump {rng.integers(targets)}" if lasting_s else ""
                    started = time.perf_counter()
                    answer = client.get(
                        session.url + path,
                        params={"target": target, "from": from_s, "to": from_s + lasting_s},
                    )
                    times_s.append(time.perf_counter() - started)
                    assert answer.json()["stays" if lasting_s else "targets"]
                print(
                    f"{what}, by HTTP: median {np.median(times_s):.3f} s, longest of 50 {max(times_s):.3f} s"
                )
        started = time.perf_counter()
        stays = locbin.report(
            source, folder, targets=[f"tag-{n}" for n in range(min(targets, 50))], start=now_s - 7 * DAY_S
        )
        print(
            f"a report of 50 targets' week, with {len(stays):,} stays: {time.perf_counter() - started:.1f} s"
        )


if __name__ == "__main__":
    main()
