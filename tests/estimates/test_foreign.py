"""Foreign tables and shards, on a second cluster."""

import pytest

from support import TWINS


@pytest.fixture
def remote(db, start):
    remote = start({}, extension=False)
    remote.create_twins(train=False)
    remote.run("CREATE VIEW shard AS SELECT id + 10000 AS id, a, b FROM twins")
    db.run(
        f"""CREATE EXTENSION postgres_fdw;
            CREATE SERVER far FOREIGN DATA WRAPPER postgres_fdw
                OPTIONS (host '{remote.cluster.home}', port '5432', dbname 'postgres');
            CREATE USER MAPPING FOR CURRENT_USER SERVER far"""
    )
    return remote


def test_a_foreign_table_is_planned_without_its_server(db, remote):
    db.run("CREATE FOREIGN TABLE twins (id int, a int, b int) SERVER far")
    db.run("SELECT code_train('twins')")
    assert db.count(TWINS) == 500
    remote.cluster.control("stop")
    offline = db.connect()
    assert offline.planned() == 500
    # The wrapper's own costs follow: shipping more rows costs more.
    queries = [f"SELECT * FROM twins WHERE {p}" for p in [TWINS, "a = 1 AND b = 2"]]
    costs = [offline.plan(query)["Total Cost"] for query in queries]
    assert costs[0] > costs[1] + 4


def test_remote_estimates_are_left_alone(db, remote):
    db.run("CREATE FOREIGN TABLE twins (id int, a int, b int) SERVER far")
    db.run("SELECT code_train('twins')", "ALTER SERVER far OPTIONS (use_remote_estimate 'true')")
    assert db.planned() == remote.planned() == 25


def test_a_foreign_table_follows_analyze(db, remote):
    db.run("CREATE FOREIGN TABLE twins (id int, a int, b int) SERVER far")
    db.run("SELECT code_train('twins')")
    remote.run("UPDATE twins SET a = 1 WHERE a < 10")
    db.run("ANALYZE twins")
    assert db.planned("a = 1") == 5000


def test_shards(db, remote):
    db.run(
        """CREATE TABLE whole (id int, a int, b int) PARTITION BY RANGE (id);
           CREATE FOREIGN TABLE twins PARTITION OF whole FOR VALUES FROM (1) TO (10001) SERVER far;
           CREATE FOREIGN TABLE shard PARTITION OF whole FOR VALUES FROM (10001) TO (20001)
               SERVER far;
           CREATE TABLE near PARTITION OF whole DEFAULT;
           INSERT INTO near SELECT -i, 1, 1 FROM generate_series(1, 100) AS i;
           SELECT code_train('whole')"""
    )
    assert db.count(TWINS, "whole") == 1100
    remote.cluster.control("stop")
    offline = db.connect()
    assert offline.planned(table="whole") == 1100
    assert offline.planned(table="shard") == 500
