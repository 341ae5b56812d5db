"""Accuracy and throughput on a generated queue and log, under pgbench, with the worker on.

Both tables are written at once, in slices that alternate code.enable. After each pair of slices,
filters around random rows are estimated and counted.
"""

import random
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

from client import Client, q_error
from pgbench import throughput
from report import Row, print_table
from workloads import count, percentiles

SETTINGS = {"shared_preload_libraries": "code", "jit": "off", "max_wal_size": "8GB"}
SLICE_SECONDS = 10
FILTERS_PER_CHECK = 20


@dataclass
class Table:
    name: str
    set_up: str
    script: str
    # Predicates, with a place for the values of a row.
    filters: list[str]
    tps: dict[str, list[float]] = field(default_factory=lambda: {"on": [], "off": []})
    errors: dict[str, list[float]] = field(default_factory=lambda: {"on": [], "off": []})
    is_ready: list[bool] = field(default_factory=list)


def queue() -> Table:
    """Each transaction adds a job, finishes the oldest waiting one, and removes the oldest."""
    return Table(
        "queue",
        """CREATE TABLE queue (id bigserial PRIMARY KEY, state text, lane int, handler text,
                               attempts int);
           INSERT INTO queue (state, lane, handler, attempts)
           SELECT CASE WHEN i > 0.98 * {rows} THEN 'waiting' ELSE 'done' END, lane,
                  'handler' || lane / 2, (i <= 0.98 * {rows})::int
           FROM (SELECT i, floor(20 * random() ^ 2)::int AS lane
                 FROM generate_series(1, {rows}) AS i) AS jobs;
           CREATE INDEX ON queue (state, id)""",
        """\\set lane random(0, 999) * random(0, 999) / 50000
           INSERT INTO queue (state, lane, handler, attempts)
           VALUES ('waiting', :lane, 'handler' || :lane / 2, 0);
           UPDATE queue SET state = 'done', attempts = attempts + 1 WHERE id =
               (SELECT id FROM queue WHERE state = 'waiting' ORDER BY id LIMIT 1
                FOR UPDATE SKIP LOCKED);
           DELETE FROM queue WHERE id = (SELECT currval('queue_id_seq') - {rows});""",
        [
            "lane = {lane} AND handler = '{handler}'",
            "state = '{state}' AND lane = {lane} AND handler = '{handler}'",
            "state = 'waiting' AND attempts = 0 AND lane = {lane}",
        ],
    )


def log() -> Table:
    """Each transaction adds an entry, and reads a service's latest."""
    return Table(
        "log",
        """CREATE TABLE log (id bigserial PRIMARY KEY, at timestamptz, service int, host text,
                             level text);
           INSERT INTO log (at, service, host, level)
           SELECT now() - ({rows} - i) * interval '1 ms', service, 'host' || service / 2,
                  CASE WHEN service % 10 = 3 THEN 'error' ELSE 'info' END
           FROM (SELECT i, floor(50 * random())::int AS service
                 FROM generate_series(1, {rows}) AS i) AS entries;
           CREATE INDEX ON log (service, at)""",
        """\\set service random(0, 49)
           INSERT INTO log (at, service, host, level)
           VALUES (now(), :service, 'host' || :service / 2,
                   CASE WHEN :service % 10 = 3 THEN 'error' ELSE 'info' END);
           SELECT * FROM log WHERE service = :service ORDER BY at DESC LIMIT 10;""",
        [
            "service = {service} AND host = '{host}'",
            "host = '{host}' AND level = '{level}'",
            "service = {service} AND host = '{host}' AND at >= '{at}'",
        ],
    )


def report(db: Client, rows: int, seconds: int) -> None:
    tables = [queue(), log()]
    db.run("SELECT setseed(0)", *(table.set_up.format(rows=rows) for table in tables))
    db.run("VACUUM ANALYZE", "CALL code_train_all(min_rows => 0)")
    chance = random.Random(1)
    length = max(min(SLICE_SECONDS, seconds // 2), 1)
    deadline = time.monotonic() + seconds

    def write(table: Table, enable: str) -> None:
        table.tps[enable].append(throughput(db, table.script.format(rows=rows), enable, length))

    modes = ["on", "off"]
    with ThreadPoolExecutor() as pool:
        while time.monotonic() < deadline:
            for enable in modes:
                list(pool.map(write, tables, [enable] * len(tables)))
            # Dead rows pile up between vacuums, which would favour whichever mode always ran first.
            modes.reverse()
            for table in tables:
                check(db, table, chance)
    print_table("Busy tables", [summary(db, table, seconds) for table in tables])


def check(db: Client, table: Table, chance: random.Random) -> None:
    drawn = f"SELECT to_json(t) FROM {table.name} t ORDER BY random() LIMIT {FILTERS_PER_CHECK}"
    predicates = [chance.choice(table.filters).format(**row) for (row,) in db.rows(drawn)]
    truths = count(db, table.name, predicates)
    for enable, errors in table.errors.items():
        db.run(f"SET code.enable = {enable}", "SET max_parallel_workers_per_gather = 0")
        for predicate, truth in zip(predicates, truths, strict=True):
            plan = db.plan(f"SELECT * FROM {table.name} WHERE {predicate}")
            errors.append(q_error(plan["Plan Rows"], truth))
    state = db.value("SELECT state FROM code_models WHERE relation = %s::regclass", table.name)
    table.is_ready.append(state == "ready")


def summary(db: Client, table: Table, seconds: int) -> Row:
    ours, stock = statistics.mean(table.tps["on"]), statistics.mean(table.tps["off"])
    refreshes = """SELECT count(*) FROM code_activity
                   WHERE relation = %s::regclass AND NOT starts_with(reason, 'by hand:')"""
    return {
        "Table": table.name,
        "Seconds": seconds,
        "code": percentiles(table.errors["on"]),
        "PostgreSQL": percentiles(table.errors["off"]),
        "Ready, %": 100 * statistics.mean(map(float, table.is_ready)),
        "Refreshes": db.value(refreshes, table.name),
        "Transactions a second": [ours, stock],
        "Ratio": ours / stock,
    }
