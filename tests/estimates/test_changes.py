"""Between refreshes, estimates are never much worse than PostgreSQL's after its own ANALYZE."""

import pytest

from client import q_error
from support import reconnect, standby_of

JOBS = """INSERT INTO jobs SELECT i % 20, i % 20 / 2, date '2024-01-01' + i / 1000,
                 CASE WHEN i % 10 = 0 THEN 'open' ELSE 'done' END, i % 2
          FROM generate_series(1, {}) AS i"""

# Each is a change, and predicates that the old model gets badly wrong.
CHANGES = {
    "new tenant": (
        "INSERT INTO jobs SELECT 99, 3, '2024-01-05', 'done', 1 FROM generate_series(1, 4000)",
        ["tenant = 99", "tenant = 99 AND region = 3", "tenant IN (99, 98) AND status = 'done'"],
    ),
    "later dates": (
        "INSERT INTO jobs SELECT tenant, region, day + 60, status, side FROM jobs LIMIT 5000",
        ["day > '2024-02-25'", "day >= '2024-02-19' AND region = 1", "day = '2024-03-02'"],
    ),
    "new combination": (
        "INSERT INTO jobs SELECT 0, 9, '2024-01-05', 'done', 1 FROM generate_series(1, 5000)",
        ["tenant = 0 AND region = 9", "tenant = 0 AND side = 1", "tenant = 0 AND status = 'done'"],
    ),
    "new combination, same marginals": (
        "UPDATE jobs SET side = 1 - side WHERE tenant IN (0, 1); VACUUM jobs",
        ["tenant = 0 AND side = 1", "tenant = 1 AND side = 0"],
    ),
    "statuses flip": (
        "UPDATE jobs SET status = CASE status WHEN 'open' THEN 'done' ELSE 'open' END",
        ["status = 'open'", "status = 'done' AND side = 1", "status = 'open' AND tenant = 3"],
    ),
    "queue drains": (
        "UPDATE jobs SET status = 'done' WHERE status = 'open'; VACUUM jobs",
        ["status = 'open'", "status = 'open' AND tenant = 10", "status = 'done' AND tenant = 10"],
    ),
    "tenant leaves": (
        "DELETE FROM jobs WHERE tenant = 3; VACUUM jobs",
        ["tenant = 3", "tenant = 3 AND region = 1"],
    ),
    "reload": (
        "TRUNCATE jobs; " + JOBS.format(50000).replace("i % 20 / 2", "9 - i % 20 / 2"),
        ["tenant = 0 AND region = 9", "tenant = 0 AND region = 0"],
    ),
}


def create_jobs(db, table="jobs", arguments=""):
    db.run(f"CREATE TABLE {table} (tenant int, region int, day date, status text, side int)")
    db.run(JOBS.format(50000).replace("jobs", table), f"VACUUM ANALYZE {table}")
    db.run(f"SELECT code_train('{table}'{arguments})")


def table_of(name):
    return f"jobs_{list(CHANGES).index(name)}"


def assert_not_much_worse(db, predicate, table):
    truth, ours = db.count(predicate, table), db.planned(predicate, table)
    with db.stock():
        stock = db.planned(predicate, table)
    assert q_error(ours, truth) <= 2 * q_error(stock, truth), (table, predicate, ours, stock)


def assert_never_much_worse(db):
    for name, (_, predicates) in CHANGES.items():
        assert db.model("changed_fraction", table_of(name)) > 0, name
        for predicate in predicates:
            assert_not_much_worse(db, predicate, table_of(name))


def test_changes_are_noticed_here_on_a_standby_and_after_a_crash(start):
    db = start()
    for name in CHANGES:
        create_jobs(db, table_of(name))
    with standby_of(db) as (standby, catch_up):
        for name, (change, _) in CHANGES.items():
            table = table_of(name)
            assert db.planned("tenant = 2 AND region = 1", table) == 2500
            assert standby.planned("tenant = 2 AND region = 1", table) == 2500
            db.run(*change.replace("jobs", table).split("; "), f"ANALYZE {table}")
        assert_never_much_worse(db)
        catch_up()
        assert_never_much_worse(standby)

    db.run("SELECT pg_stat_reset()")
    db.cluster.control("restart", "-m", "immediate")
    db = reconnect(db)
    assert_never_much_worse(db)
    stale = [name for name in CHANGES if db.model("state", table_of(name)) == "stale"]
    assert stale == ["reload"]
    assert db.model("drifted_columns", table_of("statuses flip")) == ["status"]

    for name, (_, predicates) in CHANGES.items():
        table = table_of(name)
        db.run(f"SELECT code_refresh('{table}')")
        for predicate in predicates:
            assert db.planned(predicate, table) == max(db.count(predicate, table), 1)


def test_estimates_follow_the_tables_size(db):
    create_jobs(db)
    db.run(JOBS.format(5000))
    assert db.planned("tenant = 2 AND region = 1", "jobs") == pytest.approx(2750, rel=0.1)
    assert db.model("changed_fraction", "jobs") == pytest.approx(0.09, abs=0.01)


def test_weights_take_in_a_tables_growth(db):
    create_jobs(db)
    db.run(JOBS.format(50000), "INSERT INTO jobs VALUES (99, 1)", "ANALYZE jobs")
    assert db.model("changed_fraction", "jobs") == pytest.approx(0.5, abs=0.01)
    row = db.rows(
        "SELECT state, changed_fraction, trained_rows FROM code_refresh('jobs', 'weights')"
    )
    assert row == [("ready", 0, 50000)]
    assert db.planned("tenant = 2 AND region = 1", "jobs") == 5000
    assert db.rows("SELECT FROM code_explain('jobs', 'tenant = 99') WHERE note ~ 'never saw'")
    assert db.value("SELECT trained_rows FROM code_refresh('jobs')") == 100001


@pytest.mark.parametrize("method", ["split", "als"])
def test_a_warm_refresh_takes_in_new_values(db, method):
    create_jobs(db, arguments=f", method => '{method}', rank => 30")
    db.run(CHANGES["new tenant"][0], "SELECT code_refresh('jobs', 'warm')")
    assert db.planned("tenant = 99 AND region = 3", "jobs") == pytest.approx(4000, rel=0.25)
    assert db.value("SELECT max(rank) FROM code_blocks") <= 30


def test_auto_only_rescales_an_unchanged_table(db):
    create_jobs(db)
    trained_at = db.model("trained_at", "jobs")
    assert db.value("SELECT trained_at FROM code_refresh('jobs')") == trained_at
    assert db.value("SELECT trained_at FROM code_refresh('jobs', 'full')") > trained_at


def test_rows_that_commit_during_training_count_as_changes(db):
    create_jobs(db)
    writer = db.connect()
    writer.run("BEGIN", JOBS.format(50000).replace("i % 20 / 2", "9 - i % 20 / 2"))
    db.run("SELECT code_train('jobs')")
    writer.run("COMMIT")
    assert db.model("changed_fraction", "jobs") == pytest.approx(0.5, abs=0.01)
    assert db.model("state", "jobs") == "stale"


@pytest.mark.parametrize("change", ["statuses flip", "later dates"])
def test_changes_later_in_the_training_transaction_count(db, change):
    db.run("CREATE TABLE jobs (tenant int, region int, day date, status text, side int)")
    statement, predicates = CHANGES[change]
    with db.connection.transaction():
        db.run(JOBS.format(50000), "UPDATE jobs SET side = 0 WHERE tenant < 9", "ANALYZE jobs")
        assert db.value("SELECT changed_fraction FROM code_train('jobs')") == 0
        db.run(statement)
    db.run("ANALYZE jobs")
    assert db.model("changed_fraction", "jobs") > 0.05
    for predicate in predicates:
        assert_not_much_worse(db, predicate, "jobs")


@pytest.mark.parametrize(
    ("change", "predicate"),
    [
        ("status = 'failed'", "status = 'failed'"),
        ("status = 'rare'", "status = 'rare'"),
        ("id = id + 1000000", "id > 500000"),
    ],
)
def test_analyze_reveals_a_change_between_the_sampled_pages(db, change, predicate):
    db.run(
        """CREATE TABLE jobs WITH (fillfactor = 40) AS
           SELECT i AS id, CASE i WHEN 99999 THEN 'rare' ELSE 'done' END AS status
           FROM generate_series(1, 200000) AS i""",
        "ANALYZE jobs",
        "SELECT code_train('jobs')",
        "ANALYZE jobs",
    )
    assert db.model("changed_fraction", "jobs") == 0
    db.run(f"UPDATE jobs SET {change} WHERE id <= 1200")
    assert db.model("changed_fraction", "jobs") == 0
    db.run("ANALYZE jobs")
    assert db.model("changed_fraction", "jobs") > 0
    assert_not_much_worse(db, predicate, "jobs")
