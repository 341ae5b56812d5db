"""A link or a model serves, or says why not."""

import pytest

from client import q_error

TABLES = """
    CREATE TABLE users AS SELECT i AS id, (hashint4(i) % 50 = 0)::int AS tier
        FROM generate_series(1, 2000) AS i;
    CREATE TABLE posts AS SELECT id AS user_id, n % 10 AS kind
        FROM users, generate_series(1, 5 + 200 * tier) AS n;
    ANALYZE users, posts"""
JOIN = "users JOIN posts ON user_id = id WHERE tier = 1"
LINK = "SELECT code_link('posts', '{user_id}', 'users', '{id}')"
TRAIN = "SELECT code_train('users'), code_train('posts')"


def join_error(db):
    planned = db.plan(f"SELECT FROM {JOIN}")["Plan Rows"]
    return q_error(planned, db.value(f"SELECT count(*) FROM {JOIN}"))


@pytest.fixture
def far(db, start):
    """The cluster that has the rows of `db`'s two foreign tables."""
    far = start({}, extension=False)
    far.run(TABLES)
    db.run(
        f"""CREATE EXTENSION postgres_fdw;
            CREATE SERVER far FOREIGN DATA WRAPPER postgres_fdw
                OPTIONS (host '{far.cluster.home}', port '5432', dbname 'postgres');
            CREATE USER MAPPING FOR CURRENT_USER SERVER far;
            IMPORT FOREIGN SCHEMA public FROM SERVER far INTO public; ANALYZE users, posts""",
        LINK,
    )
    return far


def create_local_posts(db):
    db.run(
        "CREATE TABLE near AS TABLE posts; DROP FOREIGN TABLE posts",
        "ALTER TABLE near RENAME TO posts; ANALYZE posts",
        LINK,
    )


def test_classes_are_learned_from_foreign_tables(db, far):
    db.run(TRAIN)
    assert join_error(db) < 1.1


def test_a_linked_tables_server_is_down(db, far):
    create_local_posts(db)
    far.cluster.control("stop")
    trainer = db.connect()
    assert trainer.value("SELECT state FROM code_train('posts')") == "ready"
    assert "could not read the keys of public.users" in str(trainer.notices)
