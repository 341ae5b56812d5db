"""What core is told in order to count groups misleads none of its other decisions."""

import pytest

from client import q_error
from work import STEADY, is_worse, work


def create_visits(db):
    db.run(
        """CREATE TABLE visits AS
           SELECT i / 200 AS hour, i % 1000 AS page, i % 7 AS source
           FROM generate_series(0, 59999) AS i;
           CREATE INDEX ON visits (hour)""",
        "VACUUM ANALYZE visits",
        "SELECT code_train('visits')",
    )


@pytest.fixture
def db(shared_database):
    db = shared_database(create_visits)
    db.run(f"SET {STEADY}")
    return db


@pytest.mark.parametrize(
    "query",
    [
        "SELECT hour, page, count(*) FROM visits GROUP BY 1, 2 ORDER BY 1, 2",
        "SELECT hour, page, count(*) FROM visits GROUP BY 2, 1 ORDER BY 1, 2",
        "SELECT hour, page, source FROM visits WHERE source < 5 GROUP BY 1, 2, 3 ORDER BY 1, 2",
        "SELECT DISTINCT hour, page FROM visits ORDER BY 1, 2",
        "SELECT DISTINCT ON (hour, page) * FROM visits ORDER BY hour, page, source",
        """SELECT hour, page, rank() OVER (PARTITION BY hour ORDER BY count(*)) FROM visits
           GROUP BY 1, 2 ORDER BY 1""",
    ],
)
def test_a_first_page_of_groups_sorts_only_its_first_rows(db, query):
    query += " LIMIT 10"
    with db.stock():
        stock = work(db, query)[0]
    assert not is_worse(work(db, query)[0], stock)


@pytest.mark.parametrize("columns", ["p.id, v.page, v.hour", "v.hour, v.page, p.id, p.section"])
def test_a_column_that_is_grouped_with_its_equal_loses_no_groups(empty_database, columns):
    db = empty_database
    db.run(
        """CREATE TABLE pages AS SELECT i AS id, i % 10 AS section FROM generate_series(0, 499) i;
           CREATE TABLE visits AS SELECT i / 500 AS hour, i % 500 AS page
           FROM generate_series(0, 19999) AS i; ANALYZE pages, visits""",
        "SELECT code_train('pages'), code_train('visits')",
    )
    query = f"SELECT DISTINCT {columns} FROM visits v JOIN pages p ON p.id = v.page"
    with db.stock():
        stock = db.plan(query)["Plan Rows"]
    assert q_error(db.plan(query)["Plan Rows"], 20000) <= q_error(stock, 20000)


def test_each_grouping_set_is_planned_for_its_own_groups(empty_database):
    db = empty_database
    db.run(
        """CREATE TABLE alike AS SELECT n AS a, n AS b, n AS c, n AS d
           FROM generate_series(1, 20000) AS i, int4(i % 10000) AS n; ANALYZE alike""",
        "SELECT code_train('alike')",
        "SET work_mem = '128kB'",
    )
    query = "SELECT count(*) FROM alike GROUP BY GROUPING SETS (a, b, c, d)"
    with db.stock():
        stock = db.plan(query)
    assert db.plan(query)["Strategy"] == stock["Strategy"] == "Sorted"
    beside_a_function = query.replace("alike", "alike, generate_series(1, 1) AS x")
    assert db.plan(beside_a_function.replace("d)", "x)"))["Plan Rows"] > 25000
