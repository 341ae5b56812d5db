"""Predicates with their true counts: reading, drawing and scoring them."""

import random
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from client import Client, q_error
from tables import columns_of

RANGE_OPERATORS = ["<=", ">="]


@dataclass
class Score:
    # The median, 95th and 99th percentile.
    q_errors: list[float]
    exact_percent: float
    # Of the predicates that match no row, if there are any.
    zero_percent: float | None
    model_microseconds: float | None = None

    def columns(self) -> dict[str, object]:
        return {
            "q-error": self.q_errors,
            "Exact, %": self.exact_percent,
            "Model, µs": self.model_microseconds,
        }


@dataclass
class Workload:
    table: str
    kind: str
    predicates: list[str]
    truths: list[int]

    @classmethod
    def read(cls, path: Path) -> Self:
        """From TABLE.KIND.tsv, whose lines are a true count, a tab and a predicate."""
        table, kind = path.name.split(".")[:2]
        return cls(table, kind, *read_counted(path))

    @classmethod
    def counted(cls, db: Client, table: str, kind: str, predicates: list[str]) -> Self:
        return cls(table, kind, predicates, count(db, table, predicates))

    @property
    def name(self) -> str:
        return f"{self.table}.{self.kind}"

    def where_empty(self, is_empty: bool) -> "Workload":
        kept = [n for n, truth in enumerate(self.truths) if (truth == 0) == is_empty]
        predicates, truths = [self.predicates[n] for n in kept], [self.truths[n] for n in kept]
        return Workload(self.table, "zero" if is_empty else self.kind, predicates, truths)

    def evaluate(self, db: Client) -> dict[str, Score]:
        """The scores of "code" and of "postgres"."""
        query = """SELECT estimator, ARRAY[p50, p95, p99], exact_pct, zero_pct, model_us
                   FROM code_evaluate(%s::regclass, %s, true_counts => %s)"""
        rows = db.rows(query, self.table, self.predicates, self.truths)
        return {estimator: Score(*figures) for estimator, *figures in rows}

    def score(self, estimates: Sequence[float]) -> Score:
        """As code_evaluate would, for an estimator that it does not know."""
        pairs = list(zip(estimates, self.truths, strict=True))
        errors = [q_error(*pair) for pair in pairs]
        zeros = [estimate < 0.5 for estimate, truth in pairs if truth == 0]
        return Score(
            percentiles(errors),
            100 * errors.count(1) / len(errors),
            100 * statistics.mean(zeros) if zeros else None,
        )

    def planning_microseconds(self, db: Client) -> float:
        """The mean planning time that EXPLAIN reports."""
        queries = [f"SELECT * FROM {self.table} WHERE {p}" for p in self.predicates]
        return planning_microseconds(db, queries)

    def planning_with_and_without(self, db: Client) -> tuple[float, float]:
        return alternating_medians(db, lambda: self.planning_microseconds(db), 5)


PLANNING_TIME = """
    CREATE OR REPLACE FUNCTION pg_temp.planning_time(query text) RETURNS float8
    LANGUAGE plpgsql AS $$
    DECLARE
        plan json;
    BEGIN
        EXECUTE 'EXPLAIN (FORMAT JSON, SUMMARY) ' || query INTO plan;
        RETURN plan -> 0 ->> 'Planning Time';
    END $$"""


def read_counted(path: Path) -> tuple[list[str], list[int]]:
    """The texts and their true counts, from lines of a count, a tab and a text."""
    lines = [line.split("\t", 1) for line in path.read_text().splitlines()]
    return [line[1] for line in lines], [int(line[0]) for line in lines]


def percentiles(errors: Sequence[float]) -> list[float]:
    """The median, 95th and 99th."""
    ordered = sorted(errors)
    return [ordered[int(share * (len(ordered) - 1))] for share in (0.5, 0.95, 0.99)]


def planning_microseconds(db: Client, queries: list[str]) -> float:
    db.run(PLANNING_TIME)
    mean = "SELECT avg(pg_temp.planning_time(query)) FROM unnest(%s::text[]) AS query"
    return 1000 * float(db.value(mean, queries))


def alternating_medians(
    db: Client, measure: Callable[[], float], rounds: int
) -> tuple[float, float]:
    """With the models and without. Rounds alternate, since a shared machine's speed drifts."""
    ours, stock = [], []
    for _ in range(rounds):
        ours.append(measure())
        with db.stock():
            stock.append(measure())
    return statistics.median(ours), statistics.median(stock)


def count(db: Client, table: str, predicates: Sequence[str]) -> list[int]:
    """A pass for each thousand, since a parallel worker can return only so many aggregates."""
    counts = []
    for start in range(0, len(predicates), 1000):
        batch = ", ".join(f"count(*) FILTER (WHERE {p})" for p in predicates[start : start + 1000])
        counts += db.value(f"SELECT ARRAY[{batch}] FROM {table}")
    return counts


def draw(db: Client, table: str, queries: int, filters: range, uniform: bool = False) -> list[str]:
    """Equalities, and ranges on dates. Their constants come from one random row, or, as in the
    paper, `uniform`ly from each column's values."""
    columns = columns_of(db, table)
    literals = ", ".join(f"quote_literal({column})" for column in columns)
    rows = db.rows(f"SELECT {literals} FROM {table} ORDER BY md5(ctid::text) LIMIT 20000")
    domains = [sorted(set(values)) for values in zip(*rows, strict=True)]
    types = ", ".join(f"pg_typeof({column}) = 'date'::regtype" for column in columns)
    [is_date] = db.rows(f"SELECT {types} FROM {table} LIMIT 1")
    chance = random.Random(1)

    def predicate() -> str:
        row = [chance.choice(domain) for domain in domains] if uniform else chance.choice(rows)
        return " AND ".join(
            f"{columns[n]} {chance.choice(RANGE_OPERATORS) if is_date[n] else '='} {row[n]}"
            for n in chance.sample(range(len(columns)), chance.choice(filters))
        )

    return [predicate() for _ in range(queries)]


def draw_like_the_paper(db: Client, table: str, queries: int, filters: range) -> Workload:
    """Most of these match no row."""
    return Workload.counted(db, table, "paper", draw(db, table, queries, filters, uniform=True))


def draw_around_rows(db: Client, table: str, queries: int) -> Workload:
    """Two to six filters that some row passes."""
    return Workload.counted(db, table, "rows", draw(db, table, queries, range(2, 7)))
