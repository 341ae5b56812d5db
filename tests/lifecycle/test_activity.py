"""Trainings by hand in code_activity."""

import pytest

from support import BACKGROUND_ACTIVITY, WATCHED, let_worker_pass

LEVELS = ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"]


def activity(db):
    return db.rows("SELECT relation::text, mode, reason FROM code_activity ORDER BY started_at")


def stored_rows(db):
    return db.value("SELECT count(*) FROM code_catalog.activity")


def refresh_often(db, table):
    db.run(f"SELECT code_refresh('{table}', 'weights') FROM generate_series(1, 25)")


def test_each_training_by_hand_is_shown_to_those_who_may_read_the_table(db):
    db.create_twins(train=False)
    owner, stranger = f"{db.name}_owner", f"{db.name}_stranger"
    db.run(f"CREATE ROLE {owner}; CREATE ROLE {stranger}; ALTER TABLE twins OWNER TO {owner}")
    db.run(
        f"SET ROLE {owner}",
        "CALL code_train_all()",
        "SELECT code_train('twins')",
        "SELECT code_refresh('twins')",
        "SELECT code_refresh('twins', 'warm')",
        "CALL code_train_all()",
        "BEGIN; SELECT code_train('twins'); ROLLBACK",
    )
    assert activity(db) == [
        ("twins", "train", "by hand: code_train_all"),
        ("twins", "train", "by hand: code_train"),
        ("twins", "weights", "by hand: code_refresh"),
        ("twins", "warm", "by hand: code_refresh"),
        ("twins", "full", "by hand: code_train_all"),
    ]
    assert db.value(
        """SELECT bool_and(started_at BETWEEN now() - interval '5 min' AND now()
                           AND seconds BETWEEN 0 AND 300 AND error IS NULL) FROM code_activity"""
    )
    db.run("ALTER TABLE twins ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY")
    assert activity(db) == []
    db.run("ALTER TABLE twins DISABLE ROW LEVEL SECURITY", f"SET ROLE {stranger}")
    assert activity(db) == []


def test_a_table_keeps_its_latest_rows_and_takes_them_with_it(db):
    db.create_twins()
    refresh_often(db, "twins")
    assert activity(db) == [("twins", "weights", "by hand: code_refresh")] * 20
    db.run("DROP TABLE twins")
    assert stored_rows(db) == 0

    db.run("CREATE TEMP TABLE brief AS SELECT 1 AS a, 2 AS b", "SELECT code_train('brief')")
    assert stored_rows(db) == 1
    db.run("DISCARD TEMP")
    assert stored_rows(db) == 0

    # Nothing else is known of this table when it is dropped, so the next training cleans up.
    db.create_twins("forgotten")
    db.run("SELECT code_drop('forgotten'), code_allow_background('forgotten')")
    db.run("DROP TABLE forgotten")
    db.create_twins()
    assert stored_rows(db) == 1


@pytest.mark.parametrize("level", LEVELS)
def test_trainings_do_not_meet_in_the_log(db, level):
    trainers = {table: db.connect() for table in ["first", "second"]}
    for table in trainers:
        db.create_twins(table)
    for trainer in trainers.values():
        trainer.run("SET lock_timeout = '10s'", f"BEGIN ISOLATION LEVEL {level}", "SELECT 1")
    # These replace rows that the trainers' snapshots still hold.
    for table in trainers:
        refresh_often(db, table)
    for table, trainer in trainers.items():
        trainer.run(f"SELECT code_train('{table}')")
    assert not db.rows("SELECT FROM pg_locks WHERE mode = 'SIReadLock'")
    for trainer in trainers.values():
        trainer.run("COMMIT")
    assert stored_rows(db) == 40
    assert activity(db)[-2:] == [(table, "train", "by hand: code_train") for table in trainers]


def test_the_worker_keeps_its_own_rows_and_its_rest(start):
    db = start(WATCHED)
    db.run(
        """CREATE TABLE unrelated AS
           SELECT i % 2 AS a, i / 2 % 2 AS b FROM generate_series(1, 10000) AS i""",
        "ANALYZE unrelated",
    )
    db.create_twins("own")
    # More failures than one, which is all that the worker keeps of a table once its log is full.
    db.create_twins("failing", train=False)
    db.run(
        """INSERT INTO code_catalog.activity
           SELECT 'public.failing', now() - i * interval '1 s', 0, 'train', 'a reason', 'an error'
           FROM generate_series(1, 15) AS i""",
        """INSERT INTO code_catalog.activity
           SELECT 'public.own', now() + i * interval '1 us', 0, 'full', 'by hand: code_refresh'
           FROM generate_series(1, 1000) AS i""",
    )
    db.configure("code.auto_train", "on")
    let_worker_pass(db)
    let_worker_pass(db)
    jobs = f"SELECT relation::text, mode, count(*) FROM {BACKGROUND_ACTIVITY} GROUP BY 1, 2"
    assert sorted(db.rows(jobs)) == [("failing", "train", 15), ("unrelated", "skip", 1)]


def test_a_training_fails_no_serializable_reader_of_the_log(db):
    db.create_twins()
    db.run("CREATE TABLE counts (n bigint)", "SET default_transaction_isolation = serializable")
    monitor, auditor = db.connect(), db.connect()
    monitor.run("BEGIN ISOLATION LEVEL SERIALIZABLE", "TABLE code_activity")
    db.run("SELECT code_train('twins')")
    # If the monitor had to come before the training, it would now be the pivot of a cycle.
    auditor.run("BEGIN ISOLATION LEVEL SERIALIZABLE", "TABLE counts")
    monitor.run("INSERT INTO counts SELECT count(*) FROM code_activity", "COMMIT")
    auditor.run("COMMIT")
    assert db.rows("TABLE counts") == [(2,)]
