"""What it costs to keep up with a table that grows, and how exact its model stays. On dmv."""

import statistics

from client import Client
from report import Row, print_table
from tables import MEGABYTE, seconds_of
from workloads import Workload

APPENDS = 100
# dmv's rows are dealt into so many lots. Half are there at first, and each append adds one more.
LOTS = 2 * APPENDS
ROUNDS = 3


def report(db: Client, workload: Workload) -> None:
    db.run(
        "ALTER TABLE dmv RENAME TO dealt",
        f"""CREATE TABLE lots AS SELECT abs(hashtid(ctid) % {LOTS}) AS lot, dealt AS whole
            FROM dealt ORDER BY 1""",
        "CREATE INDEX ON lots USING brin (lot) WITH (pages_per_range = 8)",
        "ANALYZE lots",
    )
    print_table("Appending the same rows", [one_append(db, lots) for lots in (10, APPENDS)])
    print_table(f"After {APPENDS} appends", many_appends(db, workload))


def rows_of(lots: str) -> str:
    return f"SELECT (whole).* FROM lots WHERE lot {lots}"


def create(db: Client, lots: int) -> None:
    db.run("DROP TABLE IF EXISTS dmv", f"CREATE TABLE dmv AS {rows_of(f'< {lots}')}")
    db.run("VACUUM ANALYZE dmv", "SELECT code_train('dmv')")


def refresh(db: Client, mode: str) -> list[float]:
    """Its seconds, and its megabytes of WAL."""
    start = db.value("SELECT pg_current_wal_insert_lsn()::text")
    seconds = seconds_of(db, f"SELECT code_refresh('dmv', '{mode}')")
    written = db.value("SELECT pg_current_wal_insert_lsn() - %s::pg_lsn", start)
    return [seconds, float(written) / MEGABYTE]


def one_append(db: Client, lots: int) -> Row:
    """A tenth of a lot is 1% of the smaller table."""
    create(db, lots)
    rows = db.value("SELECT trained_rows FROM code_models")
    added = db.value(f"SELECT count(*) FROM lots WHERE lot = {APPENDS}") // 10
    query = "SELECT FROM dmv WHERE state = county"
    db.plan(query)
    db.run(f"INSERT INTO dmv {rows_of(f'= {APPENDS}')} LIMIT {added}")
    first_plan = db.explain(query)["Planning Time"]

    def measure(mode: str) -> list[float]:
        runs = []
        for _ in range(ROUNDS):
            db.plan(query)
            with db.connection.transaction(force_rollback=True):
                runs.append(refresh(db, mode))
        return [statistics.median(figures) for figures in zip(*runs, strict=True)]

    append, full = measure("append"), measure("full")
    return {
        "Rows": rows,
        "Added": added,
        "First plan, ms": first_plan,
        "Append, s": append[0],
        "Full, s": full[0],
        "Append, MB of WAL": append[1],
        "Full, MB of WAL": full[1],
    }


def many_appends(db: Client, workload: Workload) -> list[Row]:
    """The table doubles, and so becomes the whole dmv."""
    create(db, APPENDS)
    costs = []
    for lot in range(APPENDS, LOTS):
        db.run(f"INSERT INTO dmv {rows_of(f'= {lot}')}")
        db.plan("SELECT FROM dmv")
        costs.append(refresh(db, "append"))
    db.run("VACUUM ANALYZE dmv")
    appended = state(db, workload, "Appended", costs)
    return [appended, state(db, workload, "Trained anew", [refresh(db, "full")])]


def state(db: Client, workload: Workload, name: str, costs: list[list[float]]) -> Row:
    seconds, written = zip(*costs, strict=True)
    [(segments, size)] = db.rows("SELECT segments, size_bytes FROM code_models")
    return {
        "Model": name,
        "Segments": segments,
        "MB": size / MEGABYTE,
        "q-error": workload.evaluate(db)["code"].q_errors,
        "Planning, µs": workload.planning_with_and_without(db),
        "Refresh, s": [seconds[0], statistics.mean(seconds), max(seconds)],
        "MB of WAL": [written[0], statistics.mean(written), max(written)],
    }
