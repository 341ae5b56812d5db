"""What the guard costs, and how soon it undoes a loss."""

import random
import statistics
import time
from contextlib import ExitStack
from pathlib import Path

import short
import throwaway
from client import Client
from report import Row, print_table
from turns import Query, Side, compare

TABLES = Path(__file__).parents[1] / "tests/guarded.sql"
MODES = ["off", "observe", "prove", "revert"]
GAIN = "SELECT id FROM events WHERE batch = {} ORDER BY id LIMIT 1"
LOSS = """SELECT count(batch) FROM alerts JOIN events ON id = event
          WHERE a = {0} AND b = {0} AND c = {0} AND (event + a) / 199000 <> 0"""
SAME = "SELECT count(*) FROM events WHERE batch > {}"
LOOKUP = "SELECT batch FROM events WHERE id = {}"
FIGURES = "SELECT trials, added_ms, total_ms FROM code_statements"
WARM_CALLS, MEASURED_CALLS = 1000, 10_000


def report(db: Client, rows: int, rounds: int, earlier: Path | None) -> None:
    with ExitStack() as stack:
        installation, libraries = db.cluster.installation, ""
        if earlier:
            installation = stack.enter_context(throwaway.installed(installation.pg_config, earlier))
            libraries = "code"
        settings = {"shared_preload_libraries": libraries, "autovacuum": "off", "jit": "off"}
        other = stack.enter_context(
            Client(stack.enter_context(throwaway.running(installation, settings)))
        )
        other.run("CREATE EXTENSION code")
        print_table("Short queries under the guard", short_queries(db, other, rows, rounds))
    db.psql("-f", TABLES)
    db.run("SELECT code_train('events'), code_train('alerts')")
    db.run("SET max_parallel_workers_per_gather = 0")
    print_table("Trials", [trials(db, mode) for mode in MODES[1:]])


def short_queries(db: Client, other: Client, rows: int, rounds: int) -> list[Row]:
    """Throughput over that of the other server."""
    short.create_tables(other, rows)

    def row(case: str, query: Query) -> Row:
        ratios = {
            mode: compare(query, Side(db, {"code.guard": mode}), Side(other), rounds).ratio
            for mode in MODES
        }
        return {"Case": case, **ratios}

    return [row(*case) for case in short.create_tables(db, rows).items()]


def trials(db: Client, mode: str) -> Row:
    db.run(f"SET code.guard = {mode}")
    changed = {"prove": GAIN.format(99), "revert": LOSS.format(1)}.get(mode)
    return {
        "code.guard": mode,
        "Added to a mixed workload, %": 100 * added_share(db),
        "A stopped trial, over its statement": stopped_trial(db, mode),
        "Runs of a far worse plan": changed and runs_until_verdict(db, changed),
    }


def added_share(db: Client) -> float:
    """Of the time that the client has waited for its statements."""
    draw = random.Random(0)

    def run(calls: int) -> tuple[float, float]:
        began = time.perf_counter()
        for _ in range(calls):
            batch = draw.randrange(100)
            queries = [GAIN.format(batch), LOSS.format(batch % 5), SAME.format(batch)]
            db.run(draw.choice([*queries, LOOKUP.format(batch)]))
        added = db.value("SELECT sum(added_ms) FROM code_statements")
        return 1000 * (time.perf_counter() - began), added

    db.run("SELECT code_statements_reset()")
    (_, added_before), (waited, added) = run(WARM_CALLS), run(MEASURED_CALLS)
    return (added - added_before) / (waited - added + added_before)


def stopped_trial(db: Client, mode: str) -> float:
    """The dearest kind, whose other plan is far worse. The time includes planning that plan."""
    query = LOSS.format(1)
    if mode == "revert":
        query = GAIN.format(99).replace("= 99", ">= 90")

    def ratio() -> float:
        db.run("SELECT code_statements_reset()")
        added_before = own_before = 0.0
        for _ in range(100):
            db.run(query)
            for trials, added, own in db.rows(FIGURES):
                if trials > 0:
                    return float((added - added_before) / (own - own_before))
                added_before, own_before = added, own
        raise RuntimeError(f"no trial of: {query}")

    return statistics.median(ratio() for _ in range(21))


def runs_until_verdict(db: Client, query: str) -> int:
    db.run("SELECT code_statements_reset()")
    for runs in range(1, 100):
        db.run(query)
        if db.rows("SELECT FROM code_statements WHERE chosen_by = 'trial'"):
            return runs
    raise RuntimeError(f"no verdict on: {query}")
