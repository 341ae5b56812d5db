"""Replays a file of queries under the guard, and counts what is worse and better in the end."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import psycopg

import databases
import races
from client import Client
from report import Row, print_table
from tables import run_script
from work import STEADY, is_worse

REPLAYS = 4


def report(admin: Client, folders: Sequence[Path], rules: races.Rules) -> None:
    rows = []
    for folder in folders:
        for path in databases.query_files(folder):
            if rules.wants(path.stem):
                with databases.created(admin, folder.name) as name, admin.connect(name) as db:
                    databases.load_and_train(db, folder)
                    rows += replay(db, path, rules)
    print_table("Replays under the guard", rows)


def replay(db: Client, path: Path, rules: races.Rules) -> list[Row]:
    set_up, queries = races.read(path, rules.limit)
    run_script(db, set_up)
    db.run(f"SET {STEADY}; SET statement_timeout = '{rules.timeout_seconds}s'")
    measurers = [races.measurer(db, db.name, each, rules) for each in queries.values()]
    stock = [measure("code.enable = off") for measure in measurers]
    costly_ms = db.value("SELECT setting::float8 FROM pg_settings WHERE name = 'code.costly_time'")
    gains = [
        is_worse(work, measure("code.guard = off")[0]) and ms >= costly_ms
        for measure, (work, ms) in zip(measurers, stock, strict=True)
    ]

    def row(mode: str) -> Row:
        db.run("SELECT code_statements_reset()", f"SET code.guard = {mode}")
        for statements in [*queries.values()] * (0 if mode == "off" else REPLAYS):
            with suppress(psycopg.errors.QueryCanceled):
                db.run(*statements)
        costs = [measure(f"code.guard = {mode}") for measure in measurers]
        works = [(own[0], other[0]) for own, other in zip(costs, stock, strict=True)]
        is_better = [is_worse(other, own) for own, other in works]
        return {
            "Workload, under": f"{db.name}/{path.stem}, {mode}",
            "Queries": len(queries),
            "Worse": sum(is_worse(own, other) for own, other in works),
            "Costly gains": sum(gains),
            "Kept": sum(gain and kept for gain, kept in zip(gains, is_better, strict=True)),
            "Time": sum(ms for _, ms in costs) / sum(ms for _, ms in stock),
        }

    return [row(mode) for mode in ["off", "prove", "revert"]]
