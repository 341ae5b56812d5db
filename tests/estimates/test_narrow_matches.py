"""Matching rows that lie between the values which an estimate probes are not taken for none."""

import pytest

from support.estimates import assert_query

TABLE = """CREATE TABLE t AS SELECT i AS id, i % 400 AS city, i % 400 / 10 AS region,
                                    i % 400 / 40 AS zone FROM generate_series(1, 20000) AS i"""


def create_table(db):
    db.run(TABLE, "ANALYZE t", "SELECT code_train('t')")


@pytest.fixture
def trained(shared_database):
    return shared_database(create_table)


@pytest.mark.parametrize(
    "predicate",
    [
        "city IN (SELECT region FROM t WHERE zone = 1)",
        "id IN (SELECT city FROM t WHERE zone = 1)",
        "abs(id - 7100) < 20",
        "(id - 7000) * (id - 7500)::int8 < 0",
        "CASE WHEN id BETWEEN 7000 AND 7500 THEN 1 ELSE 0 END = 1",
        "CASE WHEN id BETWEEN 7000 AND 7500 THEN 0 ELSE id END = 0",
        "nullif(id / 500, 14) IS NULL",
    ],
)
def test_a_narrow_run_of_values(trained, predicate):
    assert_query(trained, f"SELECT FROM t WHERE {predicate}", within=5)


def test_one_value_of_many_keeps_its_rows_under_a_filter_that_most_pass(db):
    """Its rows lie in few of the components that hold its bin, so a sample of those misleads."""
    db.run(
        "SELECT setseed(0.25)",
        "CREATE TABLE users AS SELECT generate_series(1, 20000) AS id",
        "ALTER TABLE users ADD PRIMARY KEY (id)",
        """CREATE TABLE follows (id serial, reader int REFERENCES users,
                                 author int REFERENCES users, is_shown bool)""",
        """INSERT INTO follows (reader, author, is_shown)
           SELECT 1 + 4999 * random() ^ 2.5, 1 + 19999 * random() ^ 3, random() < 0.95
           FROM generate_series(1, 200000)""",
        "ANALYZE",
        "CALL code_train_all(min_rows => 0)",
    )
    [(p95, greatest)] = db.rows(
        """SELECT p95, max FROM code_evaluate('follows', ARRAY(
               SELECT format('reader = %s AND is_shown', reader)
               FROM generate_series(1000, 4000, 10) AS reader))
           WHERE estimator = 'code'"""
    )
    assert p95 < 1.4 and greatest < 2.5
