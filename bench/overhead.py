"""Planning time where there is no model, and where there are a thousand partitions."""

import statistics

from client import Client
from report import Row, print_table
from workloads import Workload

PARTITIONS = 1000
ROUNDS = 41


def report(db: Client) -> None:
    """`db` is in a cluster that does not preload the library."""
    print_table("Planning overhead, µs", [without_model(db), *with_partitions(db)])


def row(case: str, ours: float, stock: float) -> Row:
    return {"Case": case, "code": ours, "PostgreSQL": stock, "Ratio": ours / stock}


def without_model(db: Client) -> Row:
    db.run("CREATE TABLE plain AS SELECT i % 9 AS a, i AS b FROM generate_series(1, 9999) AS i")
    db.run("ANALYZE plain")
    workload = Workload("plain", "", [f"a = {n % 9} AND b < {n}" for n in range(2000)], [])
    ours, stock = [], []
    # Two processes differ by more than the hook costs, so each round takes a new pair.
    for _ in range(ROUNDS):
        with db.connect() as loaded, db.connect() as bare:
            loaded.run("LOAD 'code'")
            ours.append(workload.planning_microseconds(loaded))
            stock.append(workload.planning_microseconds(bare))
    return row("No model, against no library", statistics.median(ours), statistics.median(stock))


def with_partitions(db: Client) -> list[Row]:
    db.run("CREATE TABLE parts (k int, a int, b int, word text) PARTITION BY LIST (k)")
    db.run(
        *(f"CREATE TABLE p{k} PARTITION OF parts FOR VALUES IN ({k})" for k in range(PARTITIONS))
    )
    db.run(
        f"""INSERT INTO parts SELECT i / 1000, i % 20, i % 40, 'w' || i % 200
            FROM generate_series(0, {PARTITIONS} * 1000 - 1) AS i""",
        "VACUUM ANALYZE parts",
        "SELECT code_train('parts')",
    )
    rows = []
    for case, pruning in {"none pruned": "", "all but one pruned": "k = 7 AND "}.items():
        predicates = [f"{pruning}a = {n} AND b < {n + 5} AND word LIKE '%1'" for n in range(20)]
        times = Workload("parts", "", predicates, []).planning_with_and_without(db)
        rows.append(row(f"{PARTITIONS:,} partitions, {case}", *times))
    return [*rows, sixth_run(db)]


def sixth_run(db: Client) -> Row:
    """That run of a prepared statement makes the generic plan, which prunes no partition."""

    def planning_microseconds() -> float:
        db.run("DEALLOCATE ALL", "PREPARE q AS SELECT * FROM parts WHERE k = $1 AND a = $2")
        times = [db.explain(f"EXECUTE q({n}, {n})")["Planning Time"] for n in range(6)]
        return 1000 * float(times[-1])

    ours, stock = [], []
    for _ in range(ROUNDS):
        ours.append(planning_microseconds())
        with db.stock():
            stock.append(planning_microseconds())
    case = f"{PARTITIONS:,} partitions, a prepared statement's sixth run"
    return row(case, statistics.median(ours), statistics.median(stock))
