"""What training from sampled pages costs against one scan, and what it loses."""

import statistics
from dataclasses import replace

from client import Client
from report import Row, print_table
from tables import seconds_of, train
from workloads import Workload

READ_ROWS = [300_000, 1_000_000]
ROUNDS = 3
COPIES = 10


def report(db: Client, workload: Workload) -> None:
    """On dmv, and on a table of copies of it, whose true counts are known without a scan."""
    rows = measure(db, workload)
    db.run("ALTER TABLE dmv RENAME TO original", "CREATE UNLOGGED TABLE dmv (LIKE original)")
    db.run(*["INSERT INTO dmv TABLE original"] * COPIES, "DROP TABLE original")
    db.run("VACUUM ANALYZE dmv")
    rows += measure(db, replace(workload, truths=[COPIES * n for n in workload.truths]))
    print_table("Sampled training", rows)


def measure(db: Client, workload: Workload) -> list[Row]:
    table = workload.table
    count = f"SELECT count(*) FROM {table}"
    with db.connect() as own:
        own.run("SET max_parallel_workers_per_gather = 0")
        rows = own.value(count)
        scan = statistics.median(seconds_of(own, count) for _ in range(ROUNDS))

    def reading(read_rows: int) -> Row:
        trainings = [train(db, table, f"read_rows => {read_rows}") for _ in range(ROUNDS)]
        seconds = statistics.median(training["Training, s"] for training in trainings)
        return {
            "Rows": rows,
            "read_rows": read_rows,
            "Serial scan, s": scan,
            "Training, s": seconds,
            "In scans": seconds / scan,
            "q-error": workload.evaluate(db)["code"].q_errors,
        }

    return [reading(read_rows) for read_rows in READ_ROWS]
