"""Queries that PostgreSQL plans badly, before and after code_train."""

import statistics
from pathlib import Path

from client import Client
from report import print_table
from tables import train


def report(db: Client, folder: Path) -> None:
    """Each NAME.sql in `folder` creates a table NAME and a view NAME_query."""

    def milliseconds(name: str) -> float:
        plans = [db.explain(f"TABLE {name}_query", "ANALYZE, TIMING OFF") for _ in range(3)]
        return statistics.median(float(plan["Execution Time"]) for plan in plans)

    rows = []
    for script in sorted(folder.glob("*.sql")):
        name = script.stem
        db.psql("-f", script)
        db.run("VACUUM ANALYZE")
        before = milliseconds(name)
        seconds = train(db, name)["Training, s"]
        times = {"PostgreSQL, ms": before, "code, ms": milliseconds(name), "Training, s": seconds}
        rows.append({"Case": name, **times})
        db.run(f"DROP TABLE {name} CASCADE")
    print_table("Plans", rows)
