"""Which rows did training see? `changed_fraction` must count the others, and only those."""

import os

import pytest

from support import PRELOADED, reconnect

# It changes a fifth of the rows, evenly.
UPDATE = "UPDATE twins SET b = b + 1 WHERE id % 5 = 0"
FIFTH = pytest.approx(0.2, abs=0.04)


def changed(db):
    return db.model("changed_fraction")


def spend_ids(db, count):
    db.run(f"DO $$ BEGIN FOR i IN 1..{count} LOOP PERFORM txid_current(); COMMIT; END LOOP; END $$")


@pytest.mark.parametrize("savepoints", [1, 100])
def test_a_subtransaction_that_was_open(db, savepoints):
    db.create_twins(train=False)
    writer = db.connect()
    writer.run("BEGIN", "CREATE TABLE other (n int)")
    writer.run(*["SAVEPOINT s; INSERT INTO other VALUES (1)"] * savepoints, "SAVEPOINT s", UPDATE)
    spend_ids(db, 1)
    db.run("SELECT code_train('twins')")
    writer.run("COMMIT")
    assert changed(db) == FIFTH


def test_many_open_transactions(start):
    db = start(PRELOADED | {"max_prepared_transactions": "500"})
    db.create_twins(train=False)
    for number in range(500):
        write = UPDATE if number == 499 else "SELECT txid_current()"
        db.run("BEGIN", write, f"PREPARE TRANSACTION '{number}'", "SELECT txid_current()")
    db.run("SELECT code_train('twins')", "COMMIT PREPARED '499'")
    assert changed(db) == FIFTH


def test_an_old_snapshot(db):
    db.create_twins(train=False)
    trainer = db.connect()
    trainer.run("BEGIN ISOLATION LEVEL REPEATABLE READ", "SELECT 1")
    spend_ids(db, 1000)
    db.run(UPDATE)
    trainer.run("SELECT code_train('twins')", "COMMIT")
    assert changed(db) == FIFTH


def test_a_later_write_of_an_enclosing_subtransaction(db):
    db.create_twins(train=False)
    write = "UPDATE twins SET b = b WHERE id = 1"
    db.run("BEGIN", "SAVEPOINT a", write, "SAVEPOINT b", write, "SELECT code_train('twins')")
    assert changed(db) == 0
    db.run("RELEASE b", UPDATE, "COMMIT")
    assert changed(db) == FIFTH


def test_a_rollback_changes_nothing(db):
    db.create_twins()
    db.run("BEGIN", "UPDATE twins SET b = 0", "ROLLBACK")
    assert changed(db) == 0


def test_a_deletion_beside_a_row_lock(db):
    db.create_twins()
    locker = db.connect()
    locker.run("BEGIN", "SELECT FROM twins FOR KEY SHARE")
    assert changed(db) == 0
    db.run(UPDATE)
    assert changed(db) == FIFTH


def jump(db, epoch, xid):
    """Freezes every row, and makes `xid` the next transaction ID."""
    for name in ["postgres", "template0", "template1"]:
        with db.connect(name) as each:
            each.run("VACUUM FREEZE")
    cluster = db.cluster
    cluster.control("stop")
    segment = cluster.data / f"pg_xact/{xid >> 20:04X}"
    segment.write_bytes(bytes(256 << 10))
    os.chown(segment, cluster.data.stat().st_uid, cluster.data.stat().st_gid)
    options = [f"--epoch={epoch}", f"--next-transaction-id={xid}"]
    cluster.installation.run("pg_resetwal", *options, cluster.data)
    cluster.control("start")
    return reconnect(db)


def test_frozen_rows_whose_ids_are_used_again(start):
    db = start()
    db.run("UPDATE pg_database SET datallowconn = true")
    spend_ids(db, 300)
    db.create_twins("early")
    db.create_twins(train=False)
    for epoch, xid in [(0, 1_500_000_000), (0, 3_000_000_000), (1, 3)]:
        db = jump(db, epoch, xid)
    db.run("SELECT code_train('twins')")
    spend_ids(db, 1500)
    assert (changed(db), db.model("changed_fraction", "early")) == (0, 0)
    db.run(UPDATE, "VACUUM FREEZE twins")
    assert changed(db) == FIFTH
