"""Drift counts and churn does not: a model is judged by whether it predicts today's rows."""

import time

import pytest

from client import q_error
from support import BACKGROUND_ACTIVITY, WATCHED, let_worker_pass, nodes, wait_until

COLUMNS = "id int, site int, topic int, lang text, hits int"
ROWS = """SELECT i, i % 20, i % 20, 'l' || i % 5, abs(hashint4(i)) % 1000
          FROM generate_series({}, {}) AS i"""
# A twentieth of the rows, which PostgreSQL takes for a four-hundredth.
PAIR = "site = 1 AND topic = 1"

COUNT = "UPDATE {0} SET hits = hits + 5000"
SHUFFLE = "UPDATE {0} SET topic = id / 20 % 20"

DOUBLE = f"INSERT INTO {{0}} {ROWS.format(20001, 40000)}"

# Each leaves the rows distributed as they were.
CHURN = {
    "rewritten": ["UPDATE {0} SET hits = hits"],
    "rewritten_often": ["UPDATE {0} SET hits = hits", "VACUUM {0}"] * 3,
    "redrawn": ["UPDATE {0} SET hits = abs(hashint4(-id)) % 1000"],
    "tripled": ["INSERT INTO {0} SELECT {0}.* FROM {0}, generate_series(1, 2)"],
    "halved": ["DELETE FROM {0} WHERE hashint4(id + 7) % 2 = 0", "VACUUM {0}"],
    "reloaded_in_order": ["TRUNCATE {0}", f"INSERT INTO {{0}} {ROWS.format(1, 20000)} ORDER BY 2"],
}
# Each is a change, the one column that it moves, and a clause on that column.
ONE_COLUMN = {
    "counted": ([COUNT], "hits", "hits > 5500"),
    "counted_and_frozen": ([COUNT, "VACUUM FREEZE {0}"], "hits", "hits > 5500"),
    "skewed": (["UPDATE {0} SET hits = hits / 10"], "hits", "hits < 50"),
    "emptied": (["UPDATE {0} SET hits = NULL"], "hits", "hits IS NULL"),
    "translated": (["UPDATE {0} SET lang = 'l0'"], "lang", "lang = 'l0'"),
    "renumbered": (["UPDATE {0} SET id = id + 20000"], "id", "id > 30000"),
}
# Each keeps every column's own distribution.
BROKEN = {
    "shuffled": [SHUFFLE],
    "shifted": ["UPDATE {0} SET topic = (topic + 1) % 20"],
    "half_shuffled": [SHUFFLE + " WHERE id > 10000"],
    "shuffled_and_packed": [SHUFFLE, "VACUUM FULL {0}"],
}


def create_pages(db, table, *change, rows=20000):
    db.run(f"CREATE TABLE {table} ({COLUMNS})", f"INSERT INTO {table} {ROWS.format(1, rows)}")
    db.run(f"ANALYZE {table}", f"SELECT code_train('{table}')")
    alter(db, table, *change)


def alter(db, table, *change):
    if change:
        db.run(*(statement.format(table) for statement in change), f"ANALYZE {table}")


def verdict(db, table):
    return db.model("state", table), db.model("drifted_columns", table)


def error_of(db, predicate, table):
    return q_error(db.planned(predicate, table), db.count(predicate, table))


def assert_left_to_postgres(db, query):
    def estimates():
        return [(node["Node Type"], node["Plan Rows"]) for node in nodes(db.plan(query))]

    with db.stock():
        expected = estimates()
    assert estimates() == expected, query


def create_changed_tables(clusters):
    """A primary with no worker, and its standby. Each planned every table before it changed."""
    changes = CHURN | BROKEN | {name: change for name, (change, _, _) in ONE_COLUMN.items()}
    primary = clusters.start()
    for table in changes:
        create_pages(primary, table)
    standby, catch_up = clusters.start_standby(primary)
    for table, change in changes.items():
        assert primary.planned(PAIR, table) == standby.planned(PAIR, table) == 1000
        alter(primary, table, *change)
    catch_up()
    return {"primary": primary, "standby": standby}


@pytest.fixture(params=["primary", "standby"])
def server(request, shared):
    return shared(create_changed_tables)[request.param]


@pytest.mark.parametrize("table", CHURN)
def test_churn_leaves_a_model_in_use(server, table):
    for predicate in [PAIR, f"{PAIR} AND lang = 'l1' AND hits < 500"]:
        assert error_of(server, predicate, table) < 1.2, predicate
    # The sample may have missed a new combination, so an empty one may get PostgreSQL's rows.
    ours = server.planned("site = 1 AND topic = 2", table)
    with server.stock():
        assert ours <= 1.1 * server.planned("site = 1 AND topic = 2", table)
    assert server.model("changed_fraction", table) > 0.4
    assert verdict(server, table) == ("ready", [])


@pytest.mark.parametrize("table", ONE_COLUMN)
def test_a_drifted_column_falls_back_and_the_others_stay(server, table):
    _, column, clause = ONE_COLUMN[table]
    assert error_of(server, PAIR, table) < 1.1
    assert_left_to_postgres(server, f"SELECT FROM {table} WHERE {clause}")
    assert error_of(server, f"{PAIR} AND {clause}", table) < 1.2
    assert verdict(server, table) == ("ready", [column])
    steps = server.rows("SELECT clauses, note FROM code_explain(%s, %s)", table, clause)
    assert any("has drifted" in note and column in clauses for clauses, note in steps), steps


def test_a_column_that_only_new_rows_have_moved_is_listed_and_still_estimated(db):
    create_pages(db, "pages", DOUBLE)
    assert verdict(db, "pages") == ("ready", ["id"])
    assert error_of(db, f"{PAIR} AND id > 30000", "pages") < 1.2


@pytest.mark.parametrize("table", BROKEN)
def test_a_broken_relation_sets_the_model_aside(server, table):
    for query in [
        f"SELECT FROM {table} WHERE {PAIR}",
        f"SELECT FROM {table} WHERE site = 1 AND topic = 2",
        f"SELECT DISTINCT site, topic FROM {table}",
        f"SELECT FROM {table} x JOIN {table} y USING (site, topic) WHERE x.hits = 1",
    ]:
        assert_left_to_postgres(server, query)
    assert verdict(server, table) == ("stale", [])
    assert server.model("drift", table) > 0.4


def test_a_drifted_columns_distinct_values_fall_back(server):
    assert_left_to_postgres(server, "SELECT DISTINCT hits FROM skewed")
    assert server.plan("SELECT DISTINCT site, topic FROM skewed")["Plan Rows"] == 20


def test_a_relation_among_three_columns_is_watched(db):
    db.run(
        """CREATE TABLE sums AS SELECT i AS id, i % 5 AS a, i / 5 % 5 AS b, (i + i / 5) % 5 AS c
           FROM generate_series(1, 20000) AS i""",
        "ANALYZE sums",
        "SELECT code_train('sums')",
    )
    assert db.planned("a = 1 AND b = 1 AND c = 2", "sums") == 800
    alter(db, "sums", "UPDATE sums SET c = id / 25 % 5")
    assert_left_to_postgres(db, "SELECT FROM sums WHERE a = 1 AND b = 1 AND c = 2")


def test_a_rare_values_new_combination_is_not_ruled_out(db):
    db.run(
        """CREATE TABLE calls AS SELECT i AS id, i % 2 AS side, i % 100 = 0 AS failed
           FROM generate_series(1, 20000) AS i""",
        "ANALYZE calls",
        "SELECT code_train('calls')",
    )
    alter(db, "calls", "UPDATE calls SET side = 1 - side")
    ours = error_of(db, "side = 1 AND failed", "calls")
    with db.stock():
        assert ours <= 2 * error_of(db, "side = 1 AND failed", "calls")


def test_rows_that_are_clustered_on_disk_raise_no_false_alarm(db):
    db.run(
        """CREATE TABLE pages AS SELECT i AS id, i / 600 AS site, i / 1200 AS topic, 0 AS hits
           FROM generate_series(1, 60000) AS i""",
        "ANALYZE pages",
        "SELECT code_train('pages')",
    )
    alter(db, "pages", COUNT, "VACUUM pages")
    assert verdict(db, "pages") == ("ready", ["hits"])
    assert db.planned("site = 10 AND topic = 5", "pages") == 600


def test_a_join_outlasts_churn_and_falls_back_when_its_key_drifts(db):
    db.run(
        """CREATE TABLE sites (id int PRIMARY KEY, is_big boolean, hits int);
           INSERT INTO sites SELECT i, i <= 5, 0 FROM generate_series(1, 2000) AS i;
           CREATE TABLE pages (id int, site int REFERENCES sites, hits int);
           INSERT INTO pages
           SELECT i, 1 + abs(hashint4(i)) % CASE i % 2 WHEN 0 THEN 5 ELSE 2000 END, 0
           FROM generate_series(1, 10000) AS i""",
        "ANALYZE",
        "CALL code_train_all()",
    )
    alter(db, "pages", COUNT)
    alter(db, "sites", COUNT)
    join = "pages JOIN sites ON sites.id = site"
    assert error_of(db, "is_big", join) < 1.1
    alter(db, "pages", "UPDATE pages SET site = 2001 - site")
    assert_left_to_postgres(db, f"SELECT FROM {join} WHERE is_big")


def test_one_partitions_drift_leaves_the_others_estimates(db):
    db.run(
        f"CREATE TABLE pages ({COLUMNS}) PARTITION BY RANGE (id)",
        "CREATE TABLE old PARTITION OF pages FOR VALUES FROM (1) TO (10001)",
        "CREATE TABLE new PARTITION OF pages DEFAULT",
        f"INSERT INTO pages {ROWS.format(1, 20000)}",
        "ANALYZE pages",
        "SELECT code_train('pages')",
    )
    alter(db, "pages", SHUFFLE.format("new"), COUNT.format("old"))
    assert error_of(db, f"{PAIR} AND id <= 10000", "pages") < 1.1
    assert_left_to_postgres(db, f"SELECT FROM pages WHERE {PAIR} AND id > 10000")


def test_a_documents_paths_drift_apart(db):
    db.run(
        """CREATE TABLE events AS SELECT i AS id, i % 20 AS site,
               jsonb_build_object('topic', i % 20, 'step', 'new', 'id', i) AS body
           FROM generate_series(1, 10000) AS i""",
        "ANALYZE events",
        "SELECT code_train('events')",
    )
    alter(db, "events", """UPDATE events SET body = body || '{{"step": "done"}}'""")
    assert error_of(db, "site = 1 AND body ->> 'topic' = '1'", "events") < 1.1
    assert_left_to_postgres(db, "SELECT FROM events WHERE body ->> 'step' = 'new'")


def test_a_rolled_back_change_is_forgotten(db):
    create_pages(db, "pages")
    db.run("BEGIN", SHUFFLE.format("pages"))
    db.planned(PAIR, "pages")
    db.run("ROLLBACK")
    assert db.connect().planned(PAIR, "pages") == 1000
    wait_until(lambda: db.planned(PAIR, "pages") == 1000)


def pages_read_in_planning(db, predicate=PAIR):
    fetched = "SELECT pg_stat_get_xact_blocks_fetched('pages'::regclass)"
    with db.connection.transaction():
        before = db.value(fetched)
        db.planned(predicate, "pages")
        return db.value(fetched) - before


@pytest.mark.parametrize("change", ["SELECT", COUNT], ids=["unchanged", "changed"])
def test_a_table_is_judged_once_for_all_connections(db, change):
    create_pages(db, "pages", change)
    first, *others = [db.connect() for _ in range(3)]
    assert pages_read_in_planning(first) > 0
    assert [pages_read_in_planning(other) for other in others] == [0, 0]
    assert [other.planned(PAIR, "pages") for other in others] == [1000, 1000]

    alter(db, "pages", SHUFFLE)
    assert pages_read_in_planning(first) > 0
    assert [pages_read_in_planning(other) for other in others] == [0, 0]
    assert [other.planned(PAIR, "pages") for other in others] == [50, 50]


def test_a_connection_that_has_paused_reads_no_page(db):
    create_pages(db, "pages", COUNT)
    assert pages_read_in_planning(db) > 0
    time.sleep(1.2)
    assert pages_read_in_planning(db) == 0


@pytest.mark.parametrize(
    "query",
    [
        "SELECT * FROM pages WHERE id = 7",
        f"SELECT * FROM pages WHERE id = 7 AND {PAIR}",
        "UPDATE pages SET hits = hits + 1 WHERE id = 7",
        "DELETE FROM pages WHERE id = 7",
        "INSERT INTO pages VALUES (0)",
    ],
)
def test_a_lookup_by_unique_key_opens_no_model(db, query):
    create_pages(db, "pages", "ALTER TABLE pages ADD PRIMARY KEY (id)", rows=2000)
    for file in db.shared_files():
        file.unlink()
    other = db.connect()
    assert_left_to_postgres(other, query)
    assert not db.shared_files()
    assert other.planned(PAIR, "pages") == 100 and db.model_files()


def test_the_worker_refreshes_only_where_that_helps(start):
    db = start(WATCHED)
    create_pages(db, "calm")
    create_pages(db, "rewritten", *CHURN["rewritten"])
    create_pages(db, "counted", COUNT)
    create_pages(db, "indexed", COUNT, "CREATE INDEX ON indexed (hits)")
    create_pages(db, "translated", *ONE_COLUMN["translated"][0])
    create_pages(db, "appended", DOUBLE)
    create_pages(db, "shuffled", SHUFFLE)
    create_pages(db, "tripled", *CHURN["tripled"])

    def reasons():
        let_worker_pass(db)
        return db.rows(f"SELECT relation::text, reason FROM {BACKGROUND_ACTIVITY} ORDER BY 1")

    db.configure("code.auto_refresh", "on")
    expected = [
        ("appended", "column id has drifted"),
        ("indexed", "column hits has drifted"),
        ("shuffled", "the model is stale"),
        ("translated", "column lang has drifted"),
        ("tripled", "many rows are new to the model"),
    ]
    assert reasons() == expected
    assert db.planned(f"{PAIR} AND lang = 'l1'", "shuffled") == 50

    # The counter is worth a refresh once a query filters on it.
    db.planned("hits > 5500", "counted")
    assert reasons() == sorted([*expected, ("counted", "column hits has drifted")])
    assert verdict(db, "counted") == ("ready", [])
    assert not db.rows("SELECT FROM code_activity WHERE error IS NOT NULL")
