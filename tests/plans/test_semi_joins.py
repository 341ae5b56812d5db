"""Correcting a semi join loses none of the ways in which PostgreSQL can make it."""

import pytest

from support.shop import find
from work import STEADY, work

FORUM = """
    CREATE TABLE users AS SELECT i AS id, i % 50 AS country FROM generate_series(1, 20000) i;
    ALTER TABLE users ADD PRIMARY KEY (id);
    CREATE TABLE posts (user_id int REFERENCES users, kind int, score int);
    INSERT INTO posts SELECT CASE WHEN i % 100 = 0 THEN 1 + i / 100 % 20 ELSE 1 + i % 20000 END,
        i % 100, i % 7 FROM generate_series(1, 50000) i;
    CREATE TABLE comments AS SELECT 1 + i % 20000 AS user_id, i % 997 AS score
        FROM generate_series(1, 200000) i;
    ALTER TABLE comments ADD FOREIGN KEY (user_id) REFERENCES users;
    CREATE INDEX ON comments (user_id)"""
EXISTS = """SELECT * FROM posts p
            WHERE kind = 0 AND EXISTS (SELECT FROM comments c WHERE c.user_id = p.user_id)"""
CORRELATED = """SELECT count(*) FROM posts p JOIN users u ON u.id = p.user_id WHERE kind = 0
                AND p.score IN (SELECT score FROM comments c WHERE c.user_id = p.user_id LIMIT 3)"""


def test_a_semi_join_keeps_its_probes(db):
    db.run(FORUM, "VACUUM ANALYZE", "CALL code_train_all()", f"SET {STEADY}")
    for query in [EXISTS, f"{EXISTS} LIMIT 10"]:
        assert find(db.plan(query), Node_Type="Nested Loop", Join_Type="Semi"), query
        with db.stock():
            stock, _ = work(db, query)
        assert work(db, query)[0] <= stock
    with db.stock():
        expected = db.value(CORRELATED)
    assert db.value(CORRELATED) == expected


@pytest.mark.parametrize("search", ["geqo = off", "geqo_threshold = 2"])
def test_a_side_that_only_hashes_and_outgrows_its_memory(db, search):
    db.run(
        """CREATE TABLE a AS SELECT i AS x FROM generate_series(1, 100) i;
           CREATE TABLE b AS SELECT i::text::xid AS y FROM generate_series(1, 100) i;
           CREATE TABLE c AS SELECT i % 1000 AS x, i / 1000 AS y FROM generate_series(1, 200000) i;
           ANALYZE""",
        "SELECT code_train('c')",
        f"SET {search}",
    )
    exists = "EXISTS (SELECT FROM c WHERE c.x = a.x AND c.y::text::xid = b.y)"
    assert db.value(f"SELECT count(*) FROM a, b WHERE {exists}") == 10000
