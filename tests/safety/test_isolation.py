"""The extension does not show through in an application's transactions."""

import pytest

from support import TWINS

LEVELS = ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"]


def predicate_locks(db):
    query = "SELECT relation::regclass::text FROM pg_locks WHERE mode = 'SIReadLock' AND pid = %s"
    return db.rows(query, db.pid)


def test_planning_training_and_dropping_take_no_predicate_lock(db):
    db.create_twins()
    db.create_twins("plain", train=False)
    app = db.connect()
    app.run("BEGIN ISOLATION LEVEL SERIALIZABLE")
    assert (app.planned(), app.planned(table="plain")) == (500, 25)
    app.run("DELETE FROM twins WHERE false", "INSERT INTO twins VALUES (0, 1, 1)")
    db.run("INSERT INTO twins VALUES (0, 1, 1), (0, 1, 1)")
    assert app.value("SELECT trained_rows FROM code_train('twins')") == 10001
    app.run("DROP TABLE plain", "DROP TABLE twins")
    assert predicate_locks(app) == []


@pytest.mark.parametrize("level", LEVELS)
@pytest.mark.parametrize("was_trained", [False, True])
def test_a_training_elsewhere_fails_no_transaction(db, level, was_trained):
    db.create_twins(train=was_trained)
    db.run("SET default_transaction_isolation = serializable")
    writer, dropper = db.connect(), db.connect()
    for app in [writer, dropper]:
        app.run(f"BEGIN ISOLATION LEVEL {level}", "SELECT 1")
    writer.count(TWINS)
    db.run("SELECT code_train('twins')")
    assert writer.planned() == 500
    writer.run("INSERT INTO twins VALUES (0, 0, 0)", "COMMIT")
    dropper.run("DROP TABLE twins", "COMMIT")
    assert db.value("SELECT count(*) FROM code_catalog.models") == 0


@pytest.mark.parametrize(
    "command",
    [
        "LOCK code_catalog.models",
        "REINDEX INDEX code_catalog.models_relation",
        "REINDEX TABLE {toast}",
        "CLUSTER code_catalog.models USING models_relation",
    ],
)
def test_nothing_waits_for_the_catalog(db, command):
    db.fill_catalog()
    db.create_twins()
    db.create_twins("plain", train=False)
    toast = db.value("SELECT reltoastrelid::regclass::text FROM pg_class WHERE relname = 'models'")
    app = db.connect()
    app.run("SET statement_timeout = '20s'")
    db.run("BEGIN", command.format(toast=toast))
    assert (app.planned(), app.planned(table="plain")) == (25, 25)
    app.run("DROP TABLE plain")
    db.run("COMMIT")
    assert app.planned() == 500 and not app.notices


def test_a_small_catalog_is_read_without_its_index(db):
    db.create_twins()
    db.run("BEGIN", "REINDEX INDEX code_catalog.models_relation")
    assert db.connect().planned() == 500


def test_planning_keeps_no_lock_on_the_catalog(db):
    db.create_twins()
    app = db.connect()
    app.run("BEGIN READ ONLY")
    assert app.planned() == 500
    db.run("SET lock_timeout = '20s'", "VACUUM FULL code_catalog.models")
    assert app.planned() == 500
