"""What the models cost short queries, a pooled connection, and a new one."""

import statistics
import subprocess
import time
from collections.abc import Callable
from functools import partial

from client import Client
from pgbench import throughput
from report import Row, print_table

ORDERS = """
    CREATE TABLE orders AS
    SELECT i AS id, i % {customers} AS customer, i % {customers} % 7 AS region, i % 11 > 0 AS paid
    FROM generate_series(1, 20 * {customers}) AS i;
    CREATE TABLE customers AS
    SELECT i AS id, i % 7 AS region FROM generate_series(0, {customers} - 1) AS i;
    ALTER TABLE customers ADD PRIMARY KEY (id);
    ALTER TABLE orders ADD PRIMARY KEY (id), ADD FOREIGN KEY (customer) REFERENCES customers;
    CREATE INDEX ON orders (customer)"""
QUERIES = {
    "Lookup by unique key": "SELECT abalance FROM pgbench_accounts WHERE aid = :n * 20 + 1",
    "A few rows by index": """
        SELECT id FROM orders WHERE customer = :n AND paid ORDER BY id DESC LIMIT 5""",
    "Join by key": """
        SELECT c.region FROM orders o JOIN customers c ON c.id = o.customer
        WHERE o.id = :n * 20 + 1""",
}
FILTER = "SELECT * FROM orders WHERE region = 3 AND paid"
PAUSE_SECONDS = 1.1


def create_tables(db: Client, rows: int) -> dict[str, str]:
    """Returns a pgbench script for each of the queries."""
    scale = max(rows // 100_000, 1)
    customers = 5000 * scale
    initialise = ["pgbench", "--initialize", f"--scale={scale}"]
    subprocess.run(initialise, env=db.cluster.environment(), check=True, capture_output=True)
    db.run(ORDERS.format(customers=customers), "VACUUM ANALYZE")
    db.run("CALL code_train_all(min_rows => 1000)", "CHECKPOINT")
    return {case: f"\\set n random(0, {customers - 1})\n{query}" for case, query in QUERIES.items()}


def report(db: Client, rows: int, rounds: int) -> None:
    scripts = create_tables(db, rows)

    def after_a_pause(enable: str) -> float:
        db.run(f"SET code.enable = {enable}")
        time.sleep(PAUSE_SECONDS)
        return 1000 * float(db.explain(FILTER)["Planning Time"])

    def first_plan(enable: str) -> float:
        with db.connect() as new:
            new.run(f"SET code.enable = {enable}")
            return 1000 * float(new.explain(FILTER)["Planning Time"])

    cases: dict[str, Callable[[str], float]] = {}
    for case, script in scripts.items():
        cases[f"{case}, queries a second"] = partial(throughput, db, script, clients=2, seconds=1)
    cases["Planning after a second's pause, µs"] = after_a_pause
    cases["A connection's first plan, µs"] = first_plan
    print_table("Short queries", [alternate(*case, rounds) for case in cases.items()])


def alternate(
    case: str,
    measure: Callable[[str], float],
    rounds: int,
    columns: tuple[str, str] = ("code", "PostgreSQL"),
) -> Row:
    pairs = [(measure("on"), measure("off")) for _ in range(rounds)]
    medians = map(statistics.median, zip(*pairs, strict=True))
    ratio = statistics.median(on / off for on, off in pairs)
    return {"Case": case, **dict(zip(columns, medians, strict=True)), "Ratio": ratio}
