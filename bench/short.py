"""What the models cost short queries, a pooled connection, and a new one."""

import subprocess
import time
from collections.abc import Callable

from client import Client
from report import print_table
from turns import Comparison, Query, Side, compare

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
    "Lookup by unique key": "SELECT abalance FROM pgbench_accounts WHERE aid = $1 * 20 + 1",
    "A few rows by index": """
        SELECT id FROM orders WHERE customer = $1 AND paid ORDER BY id DESC LIMIT 5""",
    "Join by key": """
        SELECT c.region FROM orders o JOIN customers c ON c.id = o.customer
        WHERE o.id = $1 * 20 + 1""",
}
FILTER = "SELECT * FROM orders WHERE region = 3 AND paid"
PAUSE_SECONDS = 1.1


def create_tables(db: Client, rows: int) -> dict[str, Query]:
    scale = max(rows // 100_000, 1)
    customers = 5000 * scale
    initialise = ["pgbench", "--initialize", f"--scale={scale}"]
    subprocess.run(initialise, env=db.cluster.environment(), check=True, capture_output=True)
    db.run(ORDERS.format(customers=customers), "VACUUM ANALYZE")
    db.run("CALL code_train_all(min_rows => 1000)", "CHECKPOINT")
    return {case: Query(text, range(customers)) for case, text in QUERIES.items()}


def report(db: Client, rows: int, rounds: int) -> None:
    queries = create_tables(db, rows)

    def after_a_pause(enable: str) -> float:
        db.run(f"SET code.enable = {enable}")
        time.sleep(PAUSE_SECONDS)
        return 1000 * float(db.explain(FILTER)["Planning Time"])

    def first_plan(enable: str) -> float:
        with db.connect() as new:
            new.run(f"SET code.enable = {enable}")
            return 1000 * float(new.explain(FILTER)["Planning Time"])

    on, off = (Side(db, {"code.enable": value}) for value in ("on", "off"))
    cases = {
        f"{case}, queries a second": compare(query, on, off, rounds)
        for case, query in queries.items()
    }
    cases["Planning after a second's pause, µs"] = alternate(after_a_pause, rounds)
    cases["A connection's first plan, µs"] = alternate(first_plan, rounds)
    table = [measured.row(case, "code", "PostgreSQL") for case, measured in cases.items()]
    print_table("Short queries", table)


def alternate(measure: Callable[[str], float], rounds: int) -> Comparison:
    return Comparison.of_rounds([(measure("on"), measure("off")) for _ in range(rounds)])
