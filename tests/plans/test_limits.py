"""Plans that stop early are costed by where their rows lie."""

import re

import pytest

from client import q_error
from support import nodes, shop
from support.shop import find
from work import STEADY, is_worse, settings, work

ROWS = 40000
# Author 1 wrote only the oldest posts, author 2 only the newest, and author 3 all along.
POSTS = f"""
    SELECT i AS id, timestamp '2024-01-01' + i * interval '1 minute' AS at, i / 400 AS day,
           CASE WHEN i <= {ROWS - 2000} THEN i END AS closed, i / 10 % 2 AS board,
           CASE WHEN i <= 1200 THEN 1 WHEN i > {ROWS - 1200} THEN 2
                WHEN i % 10 = 0 THEN 3 ELSE 10 + i % 97 END AS author,
           md5(i::text) AS body
    FROM generate_series(1, {ROWS}) AS i"""
OLD, NEW = "FROM posts WHERE author = 1", "FROM posts WHERE author = 2"


def create_posts(db):
    db.run(
        f"CREATE TABLE posts AS {POSTS}",
        """ALTER TABLE posts ADD PRIMARY KEY (id); CREATE INDEX ON posts (author);
           CREATE INDEX ON posts (closed); CREATE INDEX ON posts (day);
           CREATE INDEX ON posts (board, at); CREATE INDEX ON posts ((-day));
           CREATE INDEX ON posts (closed DESC NULLS LAST);
           CREATE INDEX posts_partial ON posts (at) WHERE day <> 50""",
        """CREATE TABLE scores AS SELECT id, board AS score FROM posts;
           ALTER TABLE scores ADD PRIMARY KEY (id)""",
        """CREATE FUNCTION is_due(int) RETURNS bool STABLE COST 1 LANGUAGE plpgsql
           AS 'BEGIN RETURN false; END'""",
        "VACUUM ANALYZE posts, scores",
    )
    shop.train(db, "posts", "scores")


@pytest.fixture
def db(shared_database):
    db = shared_database(create_posts)
    db.run(f"SET {STEADY}")
    return db


@pytest.fixture
def scratch(empty_database):
    empty_database.run(f"SET {STEADY}")
    return empty_database


def assert_avoids_the_walk(db, query):
    with db.stock():
        walked, _ = work(db, query)
    assert is_worse(walked, work(db, query)[0]), db.plan(query)


def assert_stays_short(db, query, most=600):
    assert work(db, query)[0] < most, db.plan(query)


# With author 1 and with author 2, one of which lies at the walk's far end.
WALKS = {
    "ascending": ("SELECT * {} ORDER BY id LIMIT 10", NEW),
    "descending": ("SELECT * {} ORDER BY id DESC LIMIT 10", OLD),
    "offset": ("SELECT * {} ORDER BY id LIMIT 10 OFFSET 20", NEW),
    "fetch first": ("SELECT * {} ORDER BY id FETCH FIRST 5 ROWS ONLY", NEW),
    "with ties": ("SELECT * {} ORDER BY id FETCH FIRST 5 ROWS WITH TIES", NEW),
    "nulls last": ("SELECT * {} ORDER BY closed NULLS LAST LIMIT 10", NEW),
    "nulls first": ("SELECT * {} ORDER BY closed DESC NULLS FIRST LIMIT 10", OLD),
    "expression": ("SELECT * {} ORDER BY -day LIMIT 10", OLD),
    "window": ("SELECT id, rank() OVER (ORDER BY id) {} ORDER BY id LIMIT 5", NEW),
    "second column": ("SELECT * {} AND board = 1 ORDER BY at LIMIT 10", NEW),
    "partial index": ("SELECT * {} AND day <> 50 ORDER BY at DESC LIMIT 10", OLD),
    "keyset": ("SELECT * {} AND id > 100 ORDER BY id LIMIT 10", NEW),
    "min": ("SELECT min(id) {}", NEW),
    "max": ("SELECT max(id) {}", OLD),
    "skip locked": ("SELECT * {} ORDER BY id LIMIT 1 FOR UPDATE SKIP LOCKED", NEW),
    "subquery": ("SELECT count(*) FROM (SELECT * {} ORDER BY id LIMIT 10) s", NEW),
    "scalar subquery": ("SELECT (SELECT body {} ORDER BY id LIMIT 1)", NEW),
    "limit outside a subquery": ("SELECT * FROM (SELECT * {} ORDER BY id) s LIMIT 10", NEW),
    "lateral": (
        "SELECT * FROM generate_series(0, 1) AS n,"
        " LATERAL (SELECT * {} AND id % 1 < n + 1 ORDER BY id LIMIT 1) l",
        NEW,
    ),
}


@pytest.mark.parametrize("name", WALKS)
def test_a_long_walk_is_avoided(db, name):
    query, far = WALKS[name]
    assert_avoids_the_walk(db, query.format(far))


@pytest.mark.parametrize("name", [name for name in WALKS if name != "lateral"])
def test_a_short_walk_is_kept(db, name):
    query, far = WALKS[name]
    assert_stays_short(db, query.format(OLD if far == NEW else NEW))
    assert_stays_short(db, query.format("FROM posts WHERE author = 3"), 3000)


@pytest.mark.parametrize(
    "query",
    [
        f"SELECT * {OLD} ORDER BY closed DESC NULLS LAST LIMIT 10",
        f"SELECT DISTINCT day {NEW} ORDER BY day LIMIT 2",
        f"SELECT day, count(*) {NEW} GROUP BY day ORDER BY day LIMIT 2",
        f"SELECT min(id), max(id) {NEW}",
        "SELECT * FROM (TABLE posts UNION ALL TABLE posts) u WHERE author = 2 ORDER BY id LIMIT 9",
    ],
    ids=["descending index", "distinct", "groups", "both ends", "union"],
)
def test_other_long_walks_are_avoided(db, query):
    assert_avoids_the_walk(db, query)


def test_a_merge_join_walks_both_of_its_sides(db):
    query = "SELECT * FROM posts JOIN scores USING (id) WHERE author = 2 ORDER BY id LIMIT 10"
    walks = find(db.explain(query, "ANALYZE")["Plan"], Index_Name="posts_pkey")
    assert not any(walk["Rows Removed by Filter"] > 30000 for walk in walks)


def create_threads(db):
    """Each thread has ten replies, all along the table. One thread in fifty is on topic 7."""
    db.run(
        shop.DRAW,
        """CREATE TABLE threads AS SELECT i AS id, i % 50 AS topic, md5(i::text) AS title
           FROM generate_series(1, 20000) AS i;
           CREATE TABLE replies AS
           SELECT i AS id, int4(1 + floor(20000 * draw(i, 1))) AS thread_id, i % 4 AS mood
           FROM generate_series(1, 200000) AS i;
           ALTER TABLE threads ADD PRIMARY KEY (id);
           ALTER TABLE replies ADD PRIMARY KEY (id), ADD FOREIGN KEY (thread_id) REFERENCES threads;
           CREATE INDEX ON threads (topic); CREATE INDEX ON replies (thread_id)""",
        "VACUUM ANALYZE threads, replies",
    )
    shop.train(db, "threads", "replies")


@pytest.fixture
def threads(shared_database):
    db = shared_database(create_threads)
    db.run(f"SET {STEADY}")
    return db


def explained_walk(db, query, index):
    steps = db.rows(
        "SELECT estimator, rows, note FROM code_explain(%s) WHERE kind = 'limit'", query
    )
    return next(step for step in steps if f"along {index} " in step[2])


def test_a_merge_that_keeps_most_of_one_side_stays_short(threads):
    query = """SELECT * FROM threads WHERE id IN (SELECT thread_id FROM replies WHERE mood > 0)
               ORDER BY id LIMIT 1"""
    assert_stays_short(threads, query)


def test_a_walk_through_a_join_is_kept_whether_or_not_its_filters_are_known(threads):
    query = """SELECT * FROM replies r JOIN threads t ON t.id = r.thread_id
               WHERE topic = 7 {} ORDER BY r.id DESC LIMIT 1"""
    for guess in ["", "AND md5(title) <> md5(topic::text)"]:
        assert_stays_short(threads, query.format(guess), 1500)


def test_probes_are_charged_only_for_the_rows_that_the_walk_yields(db):
    """The walk passes nearly all the posts, but looks up only ten scores."""
    db.run("SET code.enable_hedging = off; SET enable_sort = off; SET enable_mergejoin = off")
    alone = f"SELECT * {NEW} ORDER BY id LIMIT 10"
    joined = alone.replace("posts", "posts JOIN scores USING (id)")
    assert 1 < db.plan(joined)["Total Cost"] / db.plan(alone)["Total Cost"] < 1.1


def test_a_merge_pays_for_reading_up_to_the_cursor(db):
    db.run("SET code.enable_hedging = off")
    query = "SELECT * FROM posts LEFT JOIN scores USING (id) WHERE id > 39000 ORDER BY id LIMIT 10"
    assert_stays_short(db, query)
    db.run("SET enable_nestloop = off; SET enable_hashjoin = off")
    (merge,) = find(db.plan(query), Node_Type="Merge Join")
    (scores,) = find(merge, Alias="scores")
    assert merge["Startup Cost"] > 0.9 * scores["Total Cost"]


def test_a_walk_under_an_incremental_sort(db):
    assert_avoids_the_walk(db, f"SELECT * {NEW} ORDER BY day, body LIMIT 10")
    assert find(
        db.plan(f"SELECT * {OLD} ORDER BY day, body LIMIT 10"), Node_Type="Incremental Sort"
    )


def test_both_columns_of_an_index_order_the_walk(db):
    assert_avoids_the_walk(db, f"SELECT * {NEW} ORDER BY board, at LIMIT 10")
    assert_stays_short(db, f"SELECT * {OLD} ORDER BY board, at LIMIT 10")


@pytest.mark.parametrize("query", ["SELECT body {} LIMIT 1", "SELECT EXISTS (SELECT body {})"])
def test_a_sequential_scan_is_a_walk_in_page_order(db, query):
    late = "FROM posts WHERE day >= 60 AND board = 1"
    for source in ["FROM posts WHERE closed > 20000", late]:
        assert_stays_short(db, query.format(source))


def test_a_sequential_walk_is_avoided_where_postgresql_takes_it(db):
    assert_avoids_the_walk(db, "SELECT body FROM posts WHERE author IN (2, 500) LIMIT 1")


def test_a_lateral_limit_allows_for_the_values_that_lie_late(db):
    """Each day is a run of ids, so nearly every one is far along the walk."""
    query = """SELECT * FROM generate_series(1, 5) AS d,
               LATERAL (SELECT * FROM posts WHERE day = d ORDER BY id DESC LIMIT 1) l"""
    assert_avoids_the_walk(db, query)


def test_a_guess_does_not_bet_the_table(db):
    query = "SELECT * FROM posts WHERE author = 3 AND md5(body) < '0' ORDER BY id LIMIT 1"
    assert_avoids_the_walk(db, query)


def test_a_function_that_matches_nothing_does_not_bet_the_table(db):
    """PostgreSQL takes it to pass a third of the rows."""
    query = "SELECT * FROM posts WHERE author IN (20, 21) AND is_due(id) ORDER BY id LIMIT 1"
    assert_avoids_the_walk(db, query)


def test_fewer_matches_than_are_wanted_mean_the_whole_index(db):
    assert_avoids_the_walk(db, f"SELECT * {OLD} AND closed > 1197 ORDER BY id LIMIT 4")
    query = "SELECT * FROM posts WHERE author IN (1, 3) AND closed IS NULL AND day < 96"
    assert_stays_short(db, f"{query} ORDER BY id LIMIT 100", 6000)


@pytest.mark.parametrize(
    "tail",
    [
        "LIMIT 0",
        "LIMIT ALL",
        "LIMIT NULL OFFSET 1195",
        "LIMIT 9223372036854775807",
        "LIMIT 9223372036854775807 OFFSET 9223372036854775807",
        "LIMIT 1200",
        "LIMIT (SELECT 3)",
    ],
)
def test_odd_limits_change_no_result(db, tail):
    for query in [f"SELECT id {NEW} ORDER BY id {tail}", f"SELECT id {OLD} ORDER BY id {tail}"]:
        with db.stock():
            expected = db.rows(query)
        assert db.rows(query) == expected
        for node in nodes(db.plan(query)):
            assert 0 <= node["Startup Cost"] <= node["Total Cost"] < 1e5


def test_a_cursor_is_planned_for_its_first_rows(db):
    with settings(db, "cursor_tuple_fraction = 0.001"):
        query = f"DECLARE page CURSOR FOR SELECT * {NEW} ORDER BY id"
        assert not find(db.plan(query), Index_Name="posts_pkey")
        assert find(db.plan(query.replace(NEW, OLD)), Index_Name="posts_pkey")


def test_enable_limits_leaves_the_walk_to_postgresql(db):
    query = f"SELECT * {NEW} ORDER BY id LIMIT 10"
    assert not find(db.plan(query), Index_Name="posts_pkey")
    with settings(db, "code.enable_limits = off"):
        (scan,) = find(db.plan(query), Index_Name="posts_pkey")
        assert scan["Plan Rows"] == 1200 and scan["Startup Cost"] < 1


@pytest.mark.parametrize(
    ("where", "order", "index"),
    [
        ("author = 2", "id", "posts_pkey"),
        ("author = 1", "id DESC", "posts_pkey"),
        ("author = 3", "id", "posts_pkey"),
        ("author = 2", "closed", "posts_closed_idx"),
        ("author = 2 AND board = 1", "at", "posts_board_at_idx"),
    ],
)
def test_explain_shows_the_length_of_the_walk(db, where, order, index):
    query = f"SELECT * FROM posts WHERE {where} ORDER BY {order} LIMIT 50"
    with settings(db, "code.enable = off; SET enable_sort = off"):
        (scan,) = find(db.explain(query, "ANALYZE")["Plan"], Index_Name=index)
    estimator, rows, note = explained_walk(db, query, index)
    assert estimator == "code" and re.search(r"to find 50\b", note)
    assert q_error(rows, scan["Actual Rows"] + scan["Rows Removed by Filter"]) <= 1.2


@pytest.mark.parametrize(
    ("method", "bounds", "node"),
    [
        ("RANGE", [f"FROM ({n * 10001}) TO ({(n + 1) * 10001})" for n in range(4)], "Append"),
        ("HASH", [f"WITH (MODULUS 3, REMAINDER {n})" for n in range(3)], "Merge Append"),
    ],
    ids=["append", "merge"],
)
def test_a_walk_over_partitions(scratch, method, bounds, node):
    table = f"by_{method}"
    scratch.run(f"CREATE TABLE {table} (id int PRIMARY KEY, author int) PARTITION BY {method} (id)")
    for n, bound in enumerate(bounds):
        scratch.run(f"CREATE TABLE {table}{n} PARTITION OF {table} FOR VALUES {bound}")
    scratch.run(
        f"INSERT INTO {table} SELECT id, author FROM ({POSTS}) AS posts",
        f"CREATE INDEX ON {table} (author)",
        f"VACUUM ANALYZE {table}",
        f"SELECT code_train('{table}')",
    )
    query = f"SELECT * FROM {table} WHERE author = {{}} ORDER BY id {{}} LIMIT 10"
    for author, direction in [(2, "ASC"), (1, "DESC")]:
        assert_stays_short(scratch, query.format(author, direction), 4000)
    for author, direction in [(1, "ASC"), (2, "DESC"), (3, "DESC")]:
        assert_stays_short(scratch, query.format(author, direction), 2000)
        assert find(scratch.plan(query.format(author, direction)), Node_Type=node)


def test_a_queue_that_has_moved_on_is_not_walked(scratch):
    """The model has seen waiting jobs at the start of the walk, and none of the present ones."""
    scratch.run(
        """CREATE TABLE jobs (id int PRIMARY KEY, state text);
           INSERT INTO jobs SELECT i, CASE WHEN i <= 1000 THEN 'waiting' ELSE 'done' END
           FROM generate_series(1, 30000) AS i;
           CREATE INDEX ON jobs (state)""",
        "VACUUM ANALYZE jobs",
        "SELECT code_train('jobs')",
    )
    query = "SELECT * FROM jobs WHERE state = 'waiting' ORDER BY id LIMIT 1 FOR UPDATE SKIP LOCKED"
    assert_stays_short(scratch, query)
    scratch.run(
        "UPDATE jobs SET state = 'done' WHERE state = 'waiting'",
        "INSERT INTO jobs SELECT i, 'waiting' FROM generate_series(30001, 31000) AS i",
        "SELECT pg_stat_force_next_flush()",
        "VACUUM ANALYZE jobs",
    )
    assert_avoids_the_walk(scratch, query)


def test_the_newest_rows_may_hide_the_matches(scratch):
    """The matches were the newest rows at training, and a descending walk found them at once."""
    scratch.run(
        """CREATE TABLE events (id int PRIMARY KEY, batch int);
           INSERT INTO events SELECT i, (i - 1) / 300 FROM generate_series(1, 30000) AS i;
           CREATE INDEX ON events (batch)""",
        "VACUUM ANALYZE events",
        "SELECT code_train('events')",
        "INSERT INTO events SELECT i, (i - 1) / 300 FROM generate_series(30001, 36000) AS i",
        "SELECT pg_stat_force_next_flush()",
        "VACUUM ANALYZE events",
    )
    for batch in (99, 101):
        query = f"SELECT * FROM events WHERE batch = {batch} ORDER BY id DESC LIMIT 10"
        assert_stays_short(scratch, query, 1000)


def test_a_partial_index_is_costed_for_its_true_rows(scratch):
    """PostgreSQL's statistics are from when the column was all NULL."""
    scratch.run(
        """CREATE TABLE logins AS SELECT i / 4 AS person, NULL::int AS delegate
           FROM generate_series(1, 30000) AS i""",
        "ANALYZE logins",
        "UPDATE logins SET delegate = person WHERE person % 10 = 0",
        "CREATE INDEX ON logins (person)",
        "CREATE INDEX delegated ON logins (delegate) WHERE delegate IS NOT NULL",
        "VACUUM logins",
        "SELECT code_train('logins')",
    )
    query = "SELECT * FROM logins WHERE person = 40 AND delegate IS NOT NULL"
    with scratch.stock():
        assert find(scratch.plan(query), Index_Name="delegated")
    assert find(scratch.plan(query), Index_Name="logins_person_idx")
