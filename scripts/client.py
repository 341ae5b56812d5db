"""A connection to a throwaway cluster, for the tests and the benchmark."""

import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, Self

import psycopg

from throwaway import SUPERUSER, Cluster


class Client:
    """One connection in autocommit, and more to the same cluster on request."""

    def __init__(self, cluster: Cluster, name: str = "postgres", user: str = SUPERUSER) -> None:
        self.cluster, self.name = cluster, name
        self.notices: list[tuple[str | None, ...]] = []
        self.others: list[Self] = []
        self.connection = psycopg.connect(
            cluster.address(name, user), autocommit=True, prepare_threshold=None
        )
        self.connection.add_notice_handler(self.remember)
        self.pid = self.connection.info.backend_pid

    def remember(self, notice: psycopg.errors.Diagnostic) -> None:
        self.notices.append((notice.severity, notice.message_primary, notice.message_hint))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        for other in self.others:
            other.close()
        self.connection.close()

    def connect(self, name: str | None = None, user: str = SUPERUSER) -> Self:
        self.others.append(type(self)(self.cluster, name or self.name, user))
        return self.others[-1]

    def run(self, *statements: str) -> None:
        for statement in statements:
            self.connection.execute(statement)

    def rows(self, query: str, *parameters: object) -> list[tuple[Any, ...]]:
        return self.connection.execute(query, parameters or None).fetchall()

    def value(self, query: str, *parameters: object) -> Any:
        return self.rows(query, *parameters)[0][0]

    def psql(self, *arguments: str | Path, stdin: IO[bytes] | None = None) -> None:
        command: list[str | Path] = ["psql", "-Xq", "-v", "ON_ERROR_STOP=1", *arguments]
        environment = self.cluster.environment(self.name)
        subprocess.run(command, env=environment, stdin=stdin, stdout=subprocess.DEVNULL, check=True)

    def explain(self, query: str, options: str = "SUMMARY") -> Any:
        return self.value(f"EXPLAIN ({options}, FORMAT JSON) {query}")[0]

    def plan(self, query: str) -> Any:
        return self.explain(query)["Plan"]

    @contextmanager
    def stock(self) -> Iterator[None]:
        """Leaves all estimates to PostgreSQL."""
        self.run("SET code.enable = off")
        try:
            yield
        finally:
            # A failed transaction undoes the setting itself, and a lost connection has none.
            if self.connection.info.transaction_status.name in ("IDLE", "INTRANS"):
                self.run("RESET code.enable")


def q_error(estimate: float, truth: float) -> float:
    """As the planner would see it: whole rows, and at least one."""
    estimate, truth = max(round(estimate), 1), max(truth, 1)
    return max(estimate, truth) / min(estimate, truth)
