"""The sizes of joins, and the time to plan many tables."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import databases
import queries
from client import Client
from report import Row, print_table
from workloads import alternating_medians, planning_microseconds

WIDTHS = (12, 30)
# For each table but the first, the one that refers to it.
SHAPES: dict[str, Callable[[int], int]] = {
    "chain": lambda n: n - 1,
    "star": lambda n: 0,
    "snowflake": lambda n: (n - 1) // 3,
}
ROWS = 5000
ROUNDS = 5


def report(admin: Client, folders: Sequence[Path], limit: int | None) -> None:
    scores, costs = [], []
    for folder in folders:
        if paths := sorted(folder.glob("*.tsv")):
            with databases.created(admin, folder.name) as name, admin.connect(name) as db:
                costs.append(databases.load_and_train(db, folder))
                for path in paths:
                    own = queries.read(path, limit)
                    scores.append(queries.score(db, f"{name}/{path.stem}", own))
    print_table("Joins", scores)
    print_table("Training whole databases", costs)
    print_table("Planning many tables, ms", [planning(admin, shape) for shape in SHAPES])


def planning(db: Client, shape: str) -> Row:
    """Over generated tables with skewed foreign keys, and a filter on every third."""
    parent_of = SHAPES[shape]
    tables = range(max(WIDTHS))
    db.run(f"CREATE SCHEMA {shape}", f"SET search_path = {shape}, public", "SELECT setseed(0)")
    for n in reversed(tables):
        targets = [other for other in tables[1:] if parent_of(other) == n]
        keys = "".join(f", ceil({ROWS} * random() ^ 2)::int AS t{other}_id" for other in targets)
        db.run(
            f"CREATE TABLE t{n} AS SELECT id, id / 500 AS a, id % 7 AS b{keys}"
            f" FROM generate_series(1, {ROWS}) AS id",
            f"ALTER TABLE t{n} ADD PRIMARY KEY (id)",
            *(f"ALTER TABLE t{n} ADD FOREIGN KEY (t{t}_id) REFERENCES t{t}" for t in targets),
            f"VACUUM ANALYZE t{n}",
        )
    db.run(f"CALL code_train_all('{{{shape}}}', 0)")

    row: dict[str, object] = {"Shape": shape}
    for width in WIDTHS:
        clauses = [f"t{parent_of(n)}.t{n}_id = t{n}.id" for n in range(1, width)]
        clauses += [f"t{n}.a < 6 AND t{n}.b > 0" for n in range(0, width, 3)]
        names = ", ".join(f"t{n}" for n in range(width))
        query = f"SELECT count(*) FROM {names} WHERE {' AND '.join(clauses)}"
        ours, stock = alternating_medians(db, partial(planning_microseconds, db, [query]), ROUNDS)
        row |= {f"{width} tables": [ours / 1000, stock / 1000], f"Ratio at {width}": ours / stock}
    db.run("RESET search_path")
    return row
