"""Training's time and memory as a table grows, and what a model costs each connection."""

import statistics
import time
from concurrent.futures import ThreadPoolExecutor

from client import Client
from memory import peak_megabytes, private_megabytes
from report import Row, print_table
from tables import MEGABYTE, generate_dmv, seconds_of, train
from workloads import Workload, draw_around_rows

CONNECTIONS = 50
CANCELLATIONS = 8
QUERIES = 200


def report(db: Client, rows: int) -> None:
    """`db` has a dmv of `rows`, and is left with one of ten times as many."""
    trainings = [training(db, draw_around_rows(db, "dmv", QUERIES), "1GB")]
    db.run("DROP TABLE dmv")
    generate_dmv(db, 10 * rows)
    workload = draw_around_rows(db, "dmv", QUERIES)
    trainings += [training(db, workload, memory) for memory in ("64MB", "1GB")]
    print_table("Training at scale", trainings)

    refreshes = {}
    for mode in ("weights", "warm", "full"):
        start = db.value("SELECT pg_current_wal_insert_lsn()::text")
        seconds = seconds_of(db, f"SELECT code_refresh('dmv', '{mode}')")
        written = db.value("SELECT pg_current_wal_insert_lsn() - %s::pg_lsn", start)
        refreshes[f"Refresh '{mode}', ms"] = 1000 * seconds
        refreshes[f"Refresh '{mode}', MB of WAL"] = float(written) / MEGABYTE
    slowest = slowest_cancellation(db, refreshes["Refresh 'full', ms"] / 1000)
    figures = {**refreshes, "Slowest cancellation, ms": 1000 * slowest, **sharing(db, workload)}
    print_table("The larger table", [{"Figure": n, "Value": v} for n, v in figures.items()])


def training(db: Client, workload: Workload, memory: str) -> Row:
    with db.connect() as own:
        own.run(f"SET code.train_memory = '{memory}'")
        costs = train(own, "dmv")
        peak = peak_megabytes(own.pid)
    [(rows, sampled)] = db.rows("SELECT trained_rows, sample_rows FROM code_models")
    return {
        "Rows": rows,
        "code.train_memory": memory,
        "Sampled rows": sampled,
        "Peak memory, MB": peak,
        **costs,
        "q-error": workload.evaluate(db)["code"].q_errors,
    }


def slowest_cancellation(db: Client, training_seconds: float) -> float:
    """Over cancellations spread evenly through a training."""
    delays = []
    with db.connect() as own, ThreadPoolExecutor() as pool:
        for step in range(1, CANCELLATIONS + 1):
            running = pool.submit(train, own, "dmv")
            time.sleep(training_seconds * step / (CANCELLATIONS + 1))
            start = time.perf_counter()
            db.run(f"SELECT pg_cancel_backend({own.pid})")
            running.exception()
            delays.append(time.perf_counter() - start)
    return max(delays)


def sharing(db: Client, workload: Workload) -> dict[str, float]:
    def megabytes(enable: str) -> float:
        with db.connect() as parent:
            connections = [parent.connect() for _ in range(CONNECTIONS)]
            for connection in connections:
                connection.run(f"SET code.enable = {enable}")
                workload.planning_microseconds(connection)
            return statistics.mean(private_megabytes(each.pid) for each in connections)

    added = megabytes("on") - megabytes("off")
    return {f"Private memory added to each of {CONNECTIONS} connections, MB": added}
