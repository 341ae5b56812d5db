"""The work of a plan: buffers touched plus rows handled, which is free of timing noise."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import psycopg

from client import Client

# Each makes the planner take some other plan. Give one to `settings`.
FORCED = [
    "enable_seqscan = off",
    "enable_indexscan = off",
    "enable_bitmapscan = off",
    "enable_sort = off",
    "enable_nestloop = off",
    "enable_hashjoin = off; SET enable_mergejoin = off",
    "enable_indexscan = off; SET enable_seqscan = off",
    "plan_cache_mode = force_custom_plan",
]
# Under these, a plan's work is the same on every machine.
STEADY = "max_parallel_workers_per_gather = 0; SET jit = off; SET work_mem = '64MB'"
# A plan is worse than another if it does over FACTOR times the work, and over SLACK more.
FACTOR, SLACK = 3, 3000


@contextmanager
def settings(client: Client, assignments: str) -> Iterator[None]:
    """Runs `SET assignments`, and afterwards puts the earlier values back."""
    names = [assignment.split()[0] for assignment in assignments.split("; SET ")]
    earlier = [(name, client.value("SELECT current_setting(%s)", name)) for name in names]
    client.run(f"SET {assignments}")
    try:
        yield
    finally:
        for name, value in earlier:
            client.value("SELECT set_config(%s, %s, false)", name, value)


def rows_handled(node: dict[str, Any]) -> float:
    removed = sum(count for name, count in node.items() if name.startswith("Rows Removed"))
    own: float = max(node["Actual Rows"] + removed, 1) * node["Actual Loops"]
    return own + sum(map(rows_handled, node.get("Plans", [])))


def work(client: Client, statement: str) -> tuple[float, float]:
    """Runs the statement, and returns its work and milliseconds.

    One that reaches statement_timeout has infinite work, and the timeout for its time.
    """
    try:
        result = client.explain(statement, "ANALYZE, BUFFERS, TIMING off")
    except psycopg.errors.QueryCanceled:
        timeout = "SELECT setting::float8 FROM pg_settings WHERE name = 'statement_timeout'"
        return math.inf, client.value(timeout)
    top = result["Plan"]
    buffers = top["Shared Hit Blocks"] + top["Shared Read Blocks"]
    return rows_handled(top) + buffers, result["Execution Time"]


def is_worse(work: float, other: float) -> bool:
    return work > FACTOR * other and work > other + SLACK
