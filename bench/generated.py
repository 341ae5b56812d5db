"""The long run of `never_slower`: generated schemas and queries, with the models and without."""

import never_slower
from client import Client
from report import print_table

QUERIES_PER_SCHEMA = 100


def report(db: Client, seeds: int, rows: int) -> None:
    """Each seed gives one schema, whose larger table has `rows`."""
    runs = [never_slower.run(db, seed, rows, QUERIES_PER_SCHEMA) for seed in range(seeds)]
    stock_work = sum(run.postgres_work for run in runs)
    totals = {
        "Schemas": seeds,
        "Queries": sum(run.total for run in runs),
        "Better": sum(run.better for run in runs),
        "Worse": sum(run.worse for run in runs),
        "Work, over PostgreSQL's": sum(run.code_work for run in runs) / stock_work,
    }
    print_table("Generated queries", [totals])
    worse = [
        {"Seed": seed, "Query, and its work before and after": f"`{query}`"}
        for seed, run in enumerate(runs)
        for query in run.worse_queries
    ]
    print_table("The worse ones", worse)
