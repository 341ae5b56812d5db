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


def is_joined_along_link(db):
    notes = db.rows("SELECT note FROM code_explain(%s) WHERE kind = 'join'", f"SELECT FROM {JOIN}")
    return "along a link" in str(notes)


def link_state(db):
    [(state, reason)] = db.rows("SELECT state, reason FROM code_links")
    return state, reason


def test_remote_estimates_are_given_as_the_reason(db, far):
    db.run(TRAIN, "ALTER FOREIGN TABLE posts OPTIONS (use_remote_estimate 'true')")
    unused = ("unused", "use_remote_estimate is on for posts")
    assert (link_state(db), is_joined_along_link(db)) == (unused, False)
    assert db.rows("SELECT state, reason FROM code_train('posts')") == [unused]
    db.run("ALTER FOREIGN TABLE posts OPTIONS (DROP use_remote_estimate)")
    assert (link_state(db), is_joined_along_link(db)) == (("ready", None), True)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ("ALTER TABLE posts ALTER user_id TYPE bigint", "posts was trained before the key's type"),
        ("ALTER TABLE users ALTER id TYPE bigint", "users was trained before the key's type"),
        ("SELECT code_train('posts', '{kind}')", "do not include the key"),
        ("SELECT code_train('posts', max_size => '16kB')", "left no room"),
    ],
)
def test_an_unused_link_names_its_cause(db, change, reason):
    db.run(TABLES, LINK, TRAIN, change)
    state, given = link_state(db)
    assert (state, is_joined_along_link(db)) == ("unused", False) and reason in given


def test_training_says_that_it_had_no_room_for_a_link(db):
    db.run(TABLES, LINK)
    assert "no room" in db.value("SELECT reason FROM code_train('posts', max_size => '16kB')")
    assert db.value("SELECT reason FROM code_train('posts')") is None


def test_a_wide_table_in_a_small_model_has_its_classes_merged(db):
    db.run(TABLES, LINK)
    for number in range(40):
        db.run(f"ALTER TABLE users ADD c{number} int")
    db.run(f"UPDATE users SET {', '.join(f'c{n} = hashint4(id + {n}) % 1000' for n in range(40))}")
    db.run("ANALYZE users", TRAIN)
    assert (link_state(db), is_joined_along_link(db)) == (("ready", None), True)
    db.run("SELECT code_train('users', max_size => '48kB')")
    state, reason = link_state(db)
    assert (state, is_joined_along_link(db)) == ("unused", False) and "merges" in reason
    assert "no room" in db.model("reason", "users")


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (
            "CREATE TABLE late PARTITION OF posts DEFAULT; INSERT INTO late VALUES (1, 77)",
            "late is not in the model yet",
        ),
        ("SELECT code_train('few')", "few is served by another model than that of posts"),
        ("SELECT code_train('posts', read_rows => 1000)", "training read too few rows of few"),
    ],
)
def test_a_link_names_a_partition_that_it_does_not_serve(db, change, reason):
    db.run(
        TABLES,
        """ALTER TABLE posts RENAME TO flat;
           CREATE TABLE posts (LIKE flat) PARTITION BY RANGE (kind);
           CREATE TABLE many PARTITION OF posts FOR VALUES FROM (0) TO (9);
           CREATE TABLE few PARTITION OF posts FOR VALUES FROM (9) TO (10);
           INSERT INTO posts TABLE flat; ANALYZE posts""",
        LINK,
        TRAIN,
    )
    assert link_state(db) == ("ready", None)
    db.run(change)
    assert link_state(db) == ("partial", reason)


def test_a_stale_or_invalid_model_gives_its_reason(db):
    db.create_twins()
    assert db.model("reason") is None
    db.run("UPDATE twins SET a = (a + 7) % 20")
    assert (db.model("state"), db.model("reason")) == (
        "stale",
        "the rows of twins have drifted from the model",
    )
    db.run("UPDATE code_catalog.models SET model = substring(model FOR 200)")
    assert db.model("state") == "invalid" and "truncated" in db.model("reason")
