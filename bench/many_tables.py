"""What work on one table costs in a database of many. All the tables are generated."""

import statistics
import time
from collections.abc import Iterator
from contextlib import contextmanager

import throwaway
from client import Client
from report import Row, print_table

SIBLINGS = (50, 250, 1000)
TIMED_TRAININGS = 9
OPENED_MODELS = 100


def report(db: Client, tables: int) -> None:
    """`tables` is the most that `code_train_all` is given."""
    trainings: list[Row] = []
    for is_declared in (False, True):
        for siblings in SIBLINGS:
            with database_of(db, siblings, is_declared) as own:
                link = "declared" if is_declared else "foreign keys"
                trainings.append({"Tables": f"{siblings:,}, {link}", **train_one(own)})
    print_table("Training beside many tables, ms", trainings)

    wholes: list[Row] = []
    for siblings in (tables // 10, tables * 7 // 10, tables):
        with database_of(db, siblings, is_declared=False) as own:
            wholes.append({"Tables": siblings, **train_all(own, siblings)})
    print_table("A database of many models", wholes)


@contextmanager
def database_of(db: Client, siblings: int, is_declared: bool) -> Iterator[Client]:
    """One with `users`, and so many tables of 100 rows that refer to it."""
    db.run("CREATE DATABASE many")
    with db.connect("many") as own:
        own.run(
            "CREATE EXTENSION code",
            "CREATE TABLE users AS SELECT i AS id, i % 5 AS a FROM generate_series(1, 10000) AS i",
            "ALTER TABLE users ADD PRIMARY KEY (id); ANALYZE users",
        )
        for number in range(siblings):
            table = f"t{number}"
            own.run(
                f"""CREATE TABLE {table} AS SELECT 1 + i * {number + 1} % 10000 AS u, i % 10 AS a,
                    i % 5 AS b FROM generate_series(1, 100) AS i; ANALYZE {table}""",
                f"SELECT code_link('{table}', '{{u}}', 'users')"
                if is_declared
                else f"ALTER TABLE {table} ADD FOREIGN KEY (u) REFERENCES users NOT VALID",
            )
        yield own
    db.run("DROP DATABASE many WITH (FORCE)")


def milliseconds_of(db: Client, statement: str) -> float:
    start = time.perf_counter()
    db.run(statement)
    return 1000 * (time.perf_counter() - start)


def train_one(db: Client) -> Row:
    def training(table: str, ending: str) -> float:
        times = []
        for _ in range(TIMED_TRAININGS):
            with db.connect() as new:
                times.append(milliseconds_of(new, f"BEGIN; SELECT code_train('{table}'); {ending}"))
        return statistics.median(times)

    # A first training makes the key's classes, and a rollback leaves that to the next one too.
    first = {"100 rows, first": training("t0", "ROLLBACK")}
    first["Referenced, first"] = training("users", "ROLLBACK")
    db.run("CALL code_train_all(min_rows => 0)")
    return first | {
        "100 rows, again": training("t0", "COMMIT"),
        "Referenced, again": training("users", "COMMIT"),
    }


def train_all(db: Client, siblings: int) -> Row:
    milliseconds = milliseconds_of(db, "CALL code_train_all(min_rows => 0)")
    ready = db.value("SELECT count(*) FROM code_links WHERE state = 'ready'")
    with standby_of(db) as standby:
        primary_times, standby_times = (opening_times(each, siblings) for each in (db, standby))
    return {
        "code_train_all, s": milliseconds / 1000,
        "For each table, ms": milliseconds / (siblings + 1),
        "Ready links": ready,
        "First plan on the primary, ms": primary_times,
        "On a standby, ms": standby_times,
    }


def opening_times(db: Client, siblings: int) -> list[float]:
    """The median and the mean planning time of new connections, once every model has its file."""
    db.run("SELECT count(*) FROM code_blocks")
    times = []
    for step in range(OPENED_MODELS):
        query = f"SELECT FROM t{step * siblings // OPENED_MODELS} WHERE a = 1 AND b = 1"
        with db.connect() as new:
            times.append(new.explain(query)["Planning Time"])
    return [statistics.median(times), statistics.mean(times)]


@contextmanager
def standby_of(primary: Client) -> Iterator[Client]:
    with (
        throwaway.standby_of(primary.cluster) as cluster,
        Client(cluster, primary.name) as standby,
    ):
        yield standby
