"""What core is told in order to count groups misleads none of its other decisions."""

import pytest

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
