"""No model is believed of a table that keeps rows outside its heap, as a compressed one does."""

from pathlib import Path

import pytest

from support import BACKGROUND_ACTIVITY, TWINS, WATCHED, compile_library, let_worker_pass

PARTS = """
    CREATE TABLE twins (id int, a int, b int) PARTITION BY RANGE (id);
    CREATE TABLE old PARTITION OF twins FOR VALUES FROM (1) TO (10001);
    CREATE TABLE new PARTITION OF twins FOR VALUES FROM (10001) TO (20001);
    CREATE TABLE next PARTITION OF twins DEFAULT;
    INSERT INTO twins SELECT i, i % 20, i % 20 FROM generate_series(1, 20000) AS i; ANALYZE"""
ARRIVALS = "INSERT INTO old SELECT i, i % 20, i % 20 FROM generate_series(1, 4000) AS i; ANALYZE"


@pytest.fixture(params=["elsewhere,code", "code,elsewhere"])
def db(request, installation, start):
    """A cluster that has loaded elsewhere.c too."""
    compile_library(installation, Path(__file__).with_name("elsewhere.c"))
    return start(WATCHED | {"shared_preload_libraries": request.param})


def move_out(db, table, emptying="TRUNCATE {}"):
    db.run(
        f"CREATE TABLE {table}_moved AS TABLE {table}",
        emptying.format(table),
        f"CREATE VIEW {table}_all AS TABLE ONLY {table} UNION ALL TABLE {table}_moved",
    )


def is_believed(db, table):
    """Whether a new connection takes the model's word for the table's heap."""
    other, query = db.connect(), f"SELECT FROM ONLY {table} WHERE {TWINS}"
    ours = other.plan(query)
    with other.stock():
        return ours != other.plan(query)


def test_a_table_that_is_moved_out_before_training(db):
    db.create_twins(train=False)
    move_out(db, "twins", emptying="DELETE FROM {} WHERE id > 5000")
    [(state, reason)] = db.rows("SELECT state, reason FROM code_train('twins')")
    assert not is_believed(db, "twins")
    assert state == "unused" and "keeps rows of twins" in reason


def test_a_table_that_leaves_a_copy_in_its_heap_after_training(db):
    db.create_twins()
    db.create_twins("more", train=False)
    db.run("SELECT code_link('more', '{a}', 'twins', '{id}')", "CALL code_train_all()")
    move_out(db, "twins", emptying="SELECT")
    for view in ["code_links", "code_models WHERE relation::text = 'twins'"]:
        [(state, reason)] = db.rows(f"SELECT state, reason FROM {view}")
        assert state == "unused" and "keeps rows of twins" in reason


@pytest.mark.parametrize("emptying", ["TRUNCATE {}", "DELETE FROM {}"])
def test_a_partition_that_is_moved_out_after_training_and_gets_new_rows(db, emptying):
    db.run(PARTS, "SELECT code_train('twins')")
    assert is_believed(db, "old")
    move_out(db, "old", emptying)
    db.run(ARRIVALS)
    assert (is_believed(db, "old"), is_believed(db, "new")) == (False, True)


def test_a_partition_that_was_empty_is_filled_and_moved_out(db):
    db.run(PARTS, "SELECT code_train('twins')")
    db.run("INSERT INTO twins SELECT i, 1, 1 FROM generate_series(20001, 30000) AS i")
    move_out(db, "next")
    assert not is_believed(db, "next")


def test_the_worker_follows_a_partition_out_and_back_and_then_rests(db):
    db.run(PARTS, "SELECT code_train('twins')")
    move_out(db, "old")
    db.run(ARRIVALS)
    db.configure("code.auto_refresh", "on")
    for _ in range(3):
        let_worker_pass(db)
    assert db.value(f"SELECT count(*) FROM {BACKGROUND_ACTIVITY}") == 1
    assert (db.model("trained_rows"), is_believed(db, "old")) == (10000, False)
    assert db.model("state") == "partial" and "keeps rows of old" in db.model("reason")
    db.run("DROP VIEW old_all; INSERT INTO old TABLE old_moved; ANALYZE old")
    for _ in range(2):
        let_worker_pass(db)
    assert (db.model("trained_rows"), is_believed(db, "old")) == (24000, True)
    assert (db.model("state"), db.model("reason")) == ("ready", None)
