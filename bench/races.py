"""Runs queries with the models and without, and compares the work that their plans do.

A file is an optional set-up, then queries, each under a line "-- query NAME". Of a query's
statements, one to a line, the last is measured.
"""

import re
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import databases
from client import Client
from report import Row, print_table
from tables import run_script
from work import FORCED, STEADY, is_worse, work

CASES = Path(__file__).parent / "cases"

# Leaves each table a model that knows nothing, so that it is hedged on PostgreSQL's estimates.
BLIND_MODELS = """
    DO $$ DECLARE trained regclass; BEGIN
        FOR trained IN SELECT relation FROM code_models LOOP
            PERFORM code_drop(trained);
            EXECUTE format('ALTER TABLE %s ADD unused bool', trained);
            PERFORM code_train(trained, '{unused}');
        END LOOP;
    END $$"""

# Work and milliseconds.
Cost = tuple[float, float]


@dataclass
class Race:
    name: str
    stock: Cost
    ours: Cost
    best: Cost | None
    # With only the models, and with only the hedge.
    parts: dict[str, Cost] = field(default_factory=dict)


@dataclass
class Rules:
    # Of the queries of each file, how many to run.
    limit: int | None
    timeout_seconds: int
    # The names of the files to run, and of those on which other plans are forced too.
    files: Sequence[str] | None
    forced: Sequence[str]

    def wants(self, name: str) -> bool:
        return not self.files or name in self.files


def report(admin: Client, folders: Sequence[Path], rules: Rules) -> None:
    rows, costs, parts = [], [], []
    if rules.wants("cases"):
        races = []
        for path in sorted(CASES.glob("*.sql"))[: rules.limit]:
            with databases.created(admin, "empty") as name:
                with admin.connect(name) as db:
                    db.run("CREATE EXTENSION code")
                races += run_file(admin, name, path, rules, "cases" in rules.forced)
        rows.append(summary("cases", races))
        parts += contributions("cases", races)
    for folder in folders:
        if paths := [path for path in databases.query_files(folder) if rules.wants(path.stem)]:
            with databases.created(admin, folder.name) as name:
                with admin.connect(name) as db:
                    costs.append(databases.load_and_train(db, folder))
                for path in paths:
                    races = run_file(admin, name, path, rules, path.stem in rules.forced)
                    rows.append(summary(f"{name}/{path.stem}", races))
                    parts += contributions(f"{name}/{path.stem}", races)
    print_table("Races", rows)
    print_table("What each part contributes", parts)
    print_table("Training whole databases", costs)


def read(path: Path, limit: int | None) -> tuple[str, dict[str, list[str]]]:
    """The set-up, and each query's statements by its name."""
    set_up, *texts = re.split(r"^-- query ", path.read_text(), flags=re.MULTILINE)
    queries = {
        f"{path.stem}/{name}": statements
        for name, *statements in (text.strip().splitlines() for text in texts[:limit])
    }
    return set_up, queries


def run_file(admin: Client, database: str, path: Path, rules: Rules, force: bool) -> list[Race]:
    set_up, queries = read(path, rules.limit)

    def run_all(database: str) -> list[Race]:
        return [race(admin, database, *query, rules, force) for query in queries.items()]

    if not set_up.strip():
        return run_all(database)
    with databases.created(admin, "set_up", template=database) as copy, admin.connect(copy) as db:
        run_script(db, set_up)
        races = run_all(copy)

        def measure_part(part: str, setting: str) -> None:
            for each in races:
                each.parts[part] = measurer(admin, copy, queries[each.name], rules)(setting)

        if force:
            measure_part("The models", "code.enable_hedging = off")
            db.run(BLIND_MODELS)
            measure_part("The hedge", "code.enable_joins = off")
        return races


def measurer(
    admin: Client, database: str, statements: Sequence[str], rules: Rules
) -> Callable[[str], Cost]:
    *before, query = statements
    known: dict[str, Cost] = {}

    def measure(setting: str) -> Cost:
        """In a new connection, for the sake of prepared statements. No plan is run twice."""
        with Client(admin.cluster, database) as db:
            timeout = f"statement_timeout = '{rules.timeout_seconds}s'"
            db.run(f"SET {STEADY}; SET {timeout}; SET {setting}", *before)
            plan = str(db.rows(f"EXPLAIN (COSTS off) {query}"))
            if plan not in known:
                known[plan] = work(db, query)
        return known[plan]

    return measure


def race(
    admin: Client, database: str, name: str, statements: Sequence[str], rules: Rules, force: bool
) -> Race:
    measure = measurer(admin, database, statements, rules)
    stock, ours = measure("code.enable = off"), measure("code.enable = on")
    forced = (measure(f"code.enable_hedging = off; SET {setting}") for setting in FORCED)
    return Race(name, stock, ours, min(stock, ours, *forced) if force else None)


def contributions(name: str, races: Sequence[Race]) -> list[Row]:
    def row(part: str) -> Row:
        costs = [(race, race.parts.get(part, race.ours)) for race in races]
        return {
            "Workload, with": f"{name}, {part.lower()}",
            "Worse": sum(is_worse(cost[0], race.stock[0]) for race, cost in costs),
            "Missed": sum(is_worse(cost[0], (race.best or cost)[0]) for race, cost in costs),
            "Work": sum(cost[0] for _, cost in costs) / sum(race.stock[0] for race in races),
            "Time": sum(cost[1] for _, cost in costs) / sum(race.stock[1] for race in races),
        }

    return [row(part) for part in [*races[0].parts, "Both"]] if races[0].parts else []


def summary(name: str, races: Sequence[Race]) -> Row:
    worse = [race.name for race in races if is_worse(race.ours[0], race.stock[0])]
    if worse:
        print("Worse with the models:", *worse, file=sys.stderr)
    ours, stock = sum(race.ours[1] for race in races), sum(race.stock[1] for race in races)
    row: dict[str, object] = {
        "Workload": name,
        "Queries": len(races),
        "Better": sum(is_worse(race.stock[0], race.ours[0]) for race in races),
        "Worse": len(worse),
        "Seconds": [ours / 1000, stock / 1000],
        "Ratio": ours / stock,
        "Missed": None,
        "Best plans' ratio": None,
    }
    if forced := [(race, race.best) for race in races if race.best]:
        row["Missed"] = [
            sum(is_worse(race.ours[0], best[0]) for race, best in forced),
            sum(is_worse(race.stock[0], best[0]) for race, best in forced),
        ]
        row["Best plans' ratio"] = sum(best[1] for _, best in forced) / stock
    return row
