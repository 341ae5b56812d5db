"""Scores the rows that EXPLAIN expects of whole queries, with the models and without."""

import statistics
from collections.abc import Sequence
from pathlib import Path

from client import Client, q_error
from report import Row
from workloads import percentiles, read_counted

Counted = tuple[int, str]


def read(path: Path, limit: int | None) -> list[Counted]:
    texts, truths = read_counted(path)
    return list(zip(truths, texts, strict=True))[:limit]


def score(db: Client, name: str, queries: Sequence[Counted]) -> Row:
    """A query's planning time is the lesser of two runs."""
    errors: dict[str, list[float]] = {"off": [], "on": []}
    times: dict[str, list[float]] = {"off": [], "on": []}
    db.run("SET max_parallel_workers_per_gather = 0")
    for truth, query in queries:
        for mode in errors:
            db.run(f"SET code.enable = {mode}")
            runs = [db.explain(query) for _ in range(2)]
            errors[mode].append(q_error(runs[0]["Plan"]["Plan Rows"], truth))
            times[mode].append(1000 * min(run["Planning Time"] for run in runs))
    db.run("RESET max_parallel_workers_per_gather", "RESET code.enable")
    ours, stock = statistics.mean(times["on"]), statistics.mean(times["off"])
    return {
        "Workload": name,
        "Queries": len(queries),
        "code": percentiles(errors["on"]),
        "PostgreSQL": percentiles(errors["off"]),
        "Planning, µs": [ours, stock],
        "Ratio": ours / stock,
    }
