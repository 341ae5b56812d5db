"""code against PostgreSQL's default, extended statistics, and a sample of the model's size."""

import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from client import Client
from report import Row, print_table
from tables import MEGABYTE, columns_of, seconds_of, train
from workloads import Score, Workload, count

ESTIMATORS = ["code", "Default", "Extended", "Sample"]
# Extended statistics take at most eight columns, so they are put on overlapping windows.
WINDOW, STRIDE = 8, 4
TIMED_SAMPLE_QUERIES = 10

STATISTICS_MEGABYTES = f"""
    SELECT ((SELECT sum(pg_column_size(s.*)) FROM pg_statistic s WHERE starelid = c.oid)
            + (SELECT coalesce(sum(length(stxdmcv::bytea)), 0) FROM pg_statistic_ext_data
               JOIN pg_statistic_ext e ON e.oid = stxoid WHERE stxrelid = c.oid))
           / {MEGABYTE}::float8
    FROM pg_class c WHERE c.oid = %s::regclass"""


@dataclass
class Result:
    workload: Workload
    estimator: str
    score: Score
    # To plan a query, or for the sample to count its rows.
    microseconds: float


@dataclass
class Comparison:
    results: list[Result]
    costs: Row


def compare(
    db: Client, table: str, workloads: Sequence[Workload], estimators: Sequence[str]
) -> Comparison:
    """code and the default are always scored, and the other `estimators` on request."""
    rows = db.value(f"SELECT count(*) FROM {table}")
    analysis = seconds_of(db, f"ANALYZE {table}")
    costs: dict[str, object] = {"Table": table, "Rows": rows}
    model = train(db, table)
    costs["code"] = [model["MB"], model["Training, s"]]
    costs["Default"] = [db.value(STATISTICS_MEGABYTES, table), analysis]

    results = []
    for workload in workloads:
        scores = workload.evaluate(db)
        ours, stock = workload.planning_with_and_without(db)
        results.append(Result(workload, "code", scores["code"], ours))
        results.append(Result(workload, "Default", scores["postgres"], stock))

    if "Extended" in estimators:
        with db.connection.transaction(force_rollback=True):
            analysis = add_extended_statistics(db, table)
            costs["Extended"] = [db.value(STATISTICS_MEGABYTES, table), analysis]
            with db.stock():
                for workload in workloads:
                    score = workload.evaluate(db)["postgres"]
                    time = workload.planning_microseconds(db)
                    results.append(Result(workload, "Extended", score, time))

    if "Sample" in estimators:
        share = min(1.0, 8 * MEGABYTE * model["MB"] / bits_per_row(db, table) / rows)
        costs["Sample, % of rows"] = 100 * share
        results += sample(db, table, workloads, share)
    return Comparison(results, costs)


def add_extended_statistics(db: Client, table: str) -> float:
    """Returns the seconds that ANALYZE takes."""
    columns = columns_of(db, table)
    db.run("SET LOCAL default_statistics_target = 10000")
    for start in range(0, max(len(columns) - STRIDE, len(columns) > 1), STRIDE):
        window = ", ".join(columns[start : start + WINDOW])
        db.run(f"CREATE STATISTICS window_{start} (mcv) ON {window} FROM {table}")
    return seconds_of(db, f"ANALYZE {table}")


def bits_per_row(db: Client, table: str) -> float:
    """Bit-packed, with its dictionaries for free. Derived columns take no bits."""
    query = """SELECT sum(ceil(ln(greatest(distinct_values + sign(null_fraction), 1)) / ln(2)))
               FROM code_columns JOIN pg_attribute ON (attrelid, attname) = (relation, column_name)
               WHERE relation = %s::regclass"""
    return max(1.0, float(db.value(query, table)))


def sample(db: Client, table: str, workloads: Sequence[Workload], share: float) -> Iterator[Result]:
    chosen = f"{table} TABLESAMPLE bernoulli ({100 * share}) REPEATABLE (0)"
    db.run(f"CREATE TABLE sampled AS SELECT * FROM {chosen}", "VACUUM ANALYZE sampled")
    for workload in workloads:
        counts = workload.truths if share == 1 else count(db, "sampled", workload.predicates)
        times = [
            seconds_of(db, f"SELECT count(*) FROM sampled WHERE {predicate}")
            for predicate in workload.predicates[:TIMED_SAMPLE_QUERIES]
        ]
        score = workload.score([rows / share for rows in counts])
        yield Result(workload, "Sample", score, 1e6 * statistics.mean(times))
    db.run("DROP TABLE sampled")


def report(comparisons: Sequence[Comparison]) -> None:
    by_workload: dict[str, dict[str, Result]] = {}
    for result in (result for comparison in comparisons for result in comparison.results):
        by_workload.setdefault(result.workload.name, {})[result.estimator] = result
    errors: list[Row] = []
    zeros: list[Row] = []
    times: list[Row] = []
    for name, results in by_workload.items():
        scores = {estimator: result.score for estimator, result in results.items()}
        first = {"Workload": name}
        if any(results["code"].workload.truths):
            exact = {"Exact, %": [round(score.exact_percent) for score in scores.values()]}
            errors.append({**first, **{e: score.q_errors for e, score in scores.items()}, **exact})
        else:
            zeros.append({**first, **{e: score.zero_percent for e, score in scores.items()}})
        times.append(
            {
                **first,
                "Model alone": scores["code"].model_microseconds,
                **{estimator: result.microseconds for estimator, result in results.items()},
                "code ÷ default": results["code"].microseconds / results["Default"].microseconds,
            }
        )
    print_table("Q-error: p50 / p95 / p99", errors)
    print_table("Empty results estimated below half a row, %", zeros)
    print_table("Planning time, µs", times)
    print_table("Size in MB / seconds to build", [comparison.costs for comparison in comparisons])
