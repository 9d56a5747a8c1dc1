"""What the benchmarks share. Each `bench_*.py` defines `run()`, which yields rows, and ends with `main(run)`."""

import gc
import json
import resource
import sys
import time
from dataclasses import asdict, dataclass


@dataclass
class Row:
    """Our time beside a baseline's for the same work, in seconds."""

    name: str
    ours: float
    baseline: float | None = None
    against: str = ""
    note: str = ""


def timed(work, repeat=1):
    """The best time of `repeat` calls, and the last result."""
    best = float("inf")
    for _ in range(repeat):
        gc.collect()
        start = time.perf_counter()
        result = work()
        best = min(best, time.perf_counter() - start)
    return best, result


def peak_gb():
    """The most memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def duration(seconds):
    for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e9:.3g} ns"


HEADER = "| benchmark | ours | baseline | ratio | baseline is | note |\n|---|---|---|---|---|---|"


def line(row):
    ratio = row.baseline / row.ours if row.baseline else None
    shown = "" if ratio is None else f"{ratio:,.0f}" if ratio >= 20 else f"{ratio:.1f}"
    baseline = duration(row.baseline) if row.baseline else ""
    return f"| {row.name} | {duration(row.ours)} | {baseline} | {shown} | {row.against} | {row.note} |"


def main(run):
    """Print the rows as a Markdown table, or with `--json` as one object a line."""
    as_json = "--json" in sys.argv
    if not as_json:
        print(HEADER)
    for row in run():
        print(json.dumps(asdict(row)) if as_json else line(row), flush=True)
