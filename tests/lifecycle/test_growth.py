"""Loads into a table that has a model."""

import pytest

ALIKE = "INSERT INTO twins SELECT i, i % 20, i % 20 FROM generate_series(10001, {}) AS i"
UNLIKE = "INSERT INTO twins SELECT i, i % 20, i / 20 % 20 FROM generate_series(1, 20000) AS i"


def create_twins(db):
    """With more pages than are sampled, so that ANALYZE's statistics are consulted too."""
    db.create_twins(train=False)
    db.run("ALTER TABLE twins SET (fillfactor = 30)", "VACUUM FULL ANALYZE twins")
    db.run("SELECT code_train('twins', '{a, b}')")


def verdict(db):
    return db.rows("SELECT state, drift, drifted_columns FROM code_models")[0]


@pytest.mark.parametrize("rows", [15000, 20000, 30000])
def test_growth_with_the_same_distribution_keeps_the_model(db, rows):
    create_twins(db)
    db.run(ALIKE.format(rows), "ANALYZE twins")
    assert db.planned() == pytest.approx(rows / 20, rel=0.02)
    assert verdict(db) == ("ready", 0, [])


@pytest.mark.parametrize("query", ["SELECT FROM twins WHERE a = 1", "TABLE code_models"])
def test_a_load_that_is_never_committed_misleads_no_other_connection(db, query):
    create_twins(db)
    loader, planner = db.connect(), db.connect()
    assert planner.planned() == 500

    def assert_model_serves():
        # Like PostgreSQL, it may count the new pages as full of rows.
        for other in [planner, db.connect()]:
            assert 500 <= other.planned() <= 1550

    loader.run("BEGIN", UNLIKE, query)
    assert_model_serves()
    loader.run("ROLLBACK")
    assert_model_serves()
    assert verdict(db) == ("ready", 0, [])
