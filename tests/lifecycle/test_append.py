"""`code_refresh(relation, 'append')`, and the segments that it makes."""

import random

import psycopg
import pytest

from support import (
    BACKGROUND_ACTIVITY,
    TWINS,
    WATCHED,
    in_background,
    let_worker_pass,
    reconnect,
    standby_of,
    wait_until,
)
from support.estimates import assert_estimates, assert_query

APPEND = "SELECT code_refresh('twins', 'append')"
# A plain one extrapolates its count of rows to the pages that it skips.
EXACT_VACUUM = "VACUUM (DISABLE_PAGE_SKIPPING) twins"
NEW = "a = 77 AND b = 78"
MONTHS = """
    CREATE TABLE twins (id int, a int, b int, month int) PARTITION BY LIST (month);
    CREATE TABLE month_1 PARTITION OF twins FOR VALUES IN (1);
    CREATE TABLE month_2 PARTITION OF twins FOR VALUES IN (2);
    CREATE TABLE month_3 PARTITION OF twins FOR VALUES IN (3);
    INSERT INTO twins SELECT i, i % 20, i % 20, least(1 + i / 20 % 5, 3)
    FROM generate_series(1, 30000) AS i;
    ANALYZE twins; SELECT code_train('twins')"""
NEXT_MONTH = """
    CREATE TABLE month_4 PARTITION OF twins FOR VALUES IN (4);
    INSERT INTO twins SELECT i, 77, 78, 4 FROM generate_series(1, 3000) AS i"""


def create_twins(db, rows=60000):
    db.run(
        f"""CREATE TABLE twins AS
            SELECT i AS id, i % 20 AS a, i % 20 AS b FROM generate_series(1, {rows}) AS i""",
        "VACUUM ANALYZE twins",
        "SELECT code_train('twins')",
    )


def load(db, rows=600, a=77, b=78):
    db.run(f"INSERT INTO twins SELECT i, {a}, {b} FROM generate_series(1, {rows}) AS i")


def summary(db):
    return db.rows("SELECT segments, trained_rows, changed_fraction, state FROM code_models")[0]


def stored_segments(db):
    return db.value(
        "SELECT count(*) FROM code_catalog.notes WHERE definition ->> 'note' = 'segment'"
    )


def last_mode(db):
    return db.value("SELECT mode FROM code_activity ORDER BY started_at DESC LIMIT 1")


@pytest.mark.parametrize("mode", ["append", "auto"])
def test_only_new_rows_are_read_and_only_their_segment_is_written(db, mode):
    create_twins(db, 200000)
    load(db, 2000)
    pages = "SELECT pg_stat_get_xact_blocks_fetched('twins'::regclass)"
    db.run("SELECT pg_stat_force_next_flush()", "BEGIN")
    before, start = db.value(pages), db.value("SELECT pg_current_wal_insert_lsn()::text")
    db.run(f"SELECT code_refresh('twins', '{mode}')")
    assert db.value(pages) - before < db.value(
        "SELECT relpages FROM pg_class WHERE relname = 'twins'"
    )
    written = db.value("SELECT pg_current_wal_insert_lsn() - %s::pg_lsn", start)
    db.run("COMMIT")
    assert written < 0.25 * db.model("size_bytes")
    assert (summary(db), last_mode(db)) == ((2, 202000, 0, "ready"), "append")
    assert_estimates(db, "twins", NEW, TWINS, within=1)


def test_the_trained_file_outlasts_an_append_and_a_damaged_segment_is_written_again(db):
    create_twins(db)
    db.planned()
    [trained] = db.model_files()
    written = trained.stat()
    load(db)
    db.run(APPEND)
    assert db.connect().planned(NEW) == 600
    assert (trained.stat().st_ino, trained.stat().st_ctime) == (written.st_ino, written.st_ctime)

    [segments] = set(db.model_files()) - {trained}
    assert db.planned(NEW) == 600
    segments.write_bytes(bytes(segments.stat().st_size))
    assert db.planned(NEW) == db.connect().planned(NEW) == 600
    db.run("SELECT code_drop('twins')")
    assert not db.shared_files()


def test_nothing_new_stores_nothing(db):
    create_twins(db)
    trained_at = db.model("trained_at")
    db.run(APPEND)
    assert (summary(db), db.model("trained_at")) == ((1, 60000, 0, "ready"), trained_at)


def test_segments_are_merged_and_stay_within_max_size(db):
    create_twins(db, 20000)
    db.run("SELECT code_train('twins', max_size => '1MB')")
    counts = set()
    for step in range(1, 61):
        load(db, 200, 100 + step, 200 + step)
        db.run(APPEND)
        segments, *rest = summary(db)
        assert rest == [20000 + 200 * step, 0, "ready"]
        assert db.model("size_bytes") <= 1 << 20 and stored_segments(db) == segments - 1
        assert_estimates(
            db, "twins", TWINS, "a = 101 AND b = 201", f"a > 100 AND b <= {200 + step}", within=1.01
        )
        counts.add(segments)
    assert counts == {1, 2, 3}
    assert any("is trained again" in text for _, text, _ in db.notices)


@pytest.mark.parametrize("seed", range(4))
def test_no_row_is_counted_twice_or_lost_without_the_drift_check_knowing(db, seed):
    create_twins(db, 30000)
    chance = random.Random(seed)
    for step in range(14):
        where = f"id BETWEEN {(first := chance.randrange(25000))} AND {first + 1500}"
        db.run(
            chance.choice(
                [
                    f"INSERT INTO twins SELECT id, {30 + step}, b FROM twins WHERE {where}",
                    f"INSERT INTO twins SELECT i, {30 + step}, 1 FROM generate_series(1, 900) AS i",
                    f"UPDATE twins SET b = b + 1 WHERE {where}",
                    f"DELETE FROM twins WHERE {where}",
                    f"BEGIN; INSERT INTO twins SELECT * FROM twins WHERE {where}; ROLLBACK",
                ]
            ),
            chance.choice(["SELECT", "VACUUM twins", "ANALYZE twins", "VACUUM FULL twins"]),
            APPEND,
        )
        _, held, changed, _ = summary(db)
        rows = db.count("true")
        # The check takes the greater of two counts: what VACUUM has removed, and the rest.
        assert abs(held - rows) <= 2.2 * changed * max(held, rows), f"step {step}"


def test_as_many_rows_are_deleted_as_were_appended(db):
    create_twins(db)
    load(db, 3000)
    db.run(APPEND, "DELETE FROM twins WHERE a = 1", "VACUUM twins")
    assert db.model("changed_fraction") == pytest.approx(3000 / 63000, abs=0.001)


def test_a_load_that_commits_after_one_append_is_in_the_next(db):
    create_twins(db)
    loader = db.connect()
    loader.run("BEGIN")
    load(loader, 20000)
    load(db, 500, 5, 6)
    db.run(APPEND)
    assert db.model("trained_rows") == 60500
    loader.run("COMMIT")
    db.run(APPEND)
    assert summary(db) == (3, 80500, 0, "ready")


def test_links_hold_for_appended_keys(db):
    db.run(
        "CREATE TABLE people AS SELECT i AS id, i % 10 AS team FROM generate_series(0, 1999) AS i",
        "ALTER TABLE people ADD PRIMARY KEY (id)",
        "CREATE TABLE twins (id int, a int REFERENCES people, b int)",
        "INSERT INTO twins SELECT i, i % 2000, 1 FROM generate_series(1, 40000) AS i",
        "VACUUM ANALYZE",
        "CALL code_train_all(min_rows => 0)",
    )
    for team in range(20, 24):
        db.run(
            f"INSERT INTO people SELECT {team} * 100 + i, {team} FROM generate_series(0, 19) AS i"
        )
        load(db, 1000, f"{team} * 100 + i % 20", 2)
        db.run(APPEND, "SELECT code_refresh('people', 'append')")
    for predicate in ["team >= 20", "team = 3", "b = 2", "true"]:
        assert_query(
            db, f"SELECT FROM twins JOIN people p ON p.id = a WHERE {predicate}", within=1.1
        )
    assert db.value("SELECT state FROM code_links") == "ready"


def test_a_new_partition_comes_and_takes_its_segment_with_it(db):
    db.run(MONTHS, NEXT_MONTH)
    size, other = db.model("size_bytes"), db.connect()
    assert other.planned(NEW, "month_4") < 10
    db.run(APPEND)
    assert (summary(db), other.planned(NEW, "month_4")) == ((2, 33000, 0, "ready"), 3000)
    assert_query(db, "SELECT a, b FROM twins GROUP BY 1, 2", within=1.05)
    db.run("DROP TABLE month_4", APPEND)
    assert (summary(db), db.model("size_bytes"), stored_segments(db)) == (
        (1, 30000, 0, "ready"),
        size,
        0,
    )


def test_an_empty_partition_needs_no_segment_and_its_first_rows_are_known(db):
    create, fill = NEXT_MONTH.split(";")
    db.run(MONTHS, create, APPEND)
    assert summary(db) == (1, 30000, 0, "ready")
    db.run(fill)
    assert db.planned(NEW, "month_4") == 3000


def test_a_dropped_and_a_changed_partition(db):
    db.run(MONTHS, "DROP TABLE month_1", "UPDATE month_2 SET a = 77, b = 78 WHERE a < 10", APPEND)
    assert summary(db) == (2, 24000, 0, "ready")
    assert_estimates(db, "twins", NEW, TWINS, within=1.01)
    assert_query(db, "SELECT a, b FROM twins GROUP BY 1, 2", within=1.05)


@pytest.mark.parametrize("rows", [5000, 60000, 150000])
def test_a_table_that_was_reloaded_is_trained_again(db, rows):
    create_twins(db)
    db.run("TRUNCATE twins")
    load(db, rows)
    db.run(APPEND)
    assert summary(db) == (1, rows, 0, "ready")
    assert "most of its rows are gone" in db.notices[-1][1]


def test_rows_that_come_after_new_weights_are_not_rescaled_with_the_others(db):
    create_twins(db, 10000)
    db.run("INSERT INTO twins SELECT twins.* FROM twins, generate_series(1, 9)")
    db.run("SELECT code_refresh('twins', 'weights')")
    load(db, 1000)
    assert_estimates(db, "twins", NEW, TWINS, within=1.1)


@pytest.mark.parametrize(
    ("change", "relation", "cause"),
    [
        ("ALTER TABLE twins DROP b", "twins", "A column was dropped"),
        (
            "CREATE VIEW seen AS TABLE twins; SELECT code_train('seen')",
            "seen",
            "Only an ordinary table",
        ),
        ("UPDATE code_catalog.models SET model = 'x'", "twins", "It is invalid"),
    ],
)
def test_a_model_that_needs_a_full_refresh_says_so(db, change, relation, cause):
    db.create_twins()
    db.run(change)
    with pytest.raises(psycopg.errors.ObjectNotInPrerequisiteState) as caught:
        db.run(f"SELECT code_refresh('{relation}', 'append')")
    hint = caught.value.diag.message_hint
    assert hint.startswith(cause) and hint.endswith("Use mode 'full'.")


def test_a_missing_segment_makes_the_model_invalid(db):
    create_twins(db)
    load(db)
    db.run(
        APPEND, "CREATE TABLE kept AS TABLE code_catalog.notes", "DELETE FROM code_catalog.notes"
    )
    other = db.connect()
    assert (other.model("state"), other.model("reason")) == (
        "invalid",
        "one of its segments is missing",
    )
    # A restore or a subscription may bring it after its model.
    db.run("INSERT INTO code_catalog.notes TABLE kept")
    assert summary(other) == (2, 60600, 0, "ready")


@pytest.mark.parametrize("end", ["cancel", "crash"])
def test_an_interrupted_merge_leaves_the_previous_model(start, end):
    db = start()
    create_twins(db)
    for _ in range(2):
        load(db)
        db.run(APPEND)
    load(db)
    before, refresher, blocker = summary(db), db.connect(), db.connect()
    # The refresh then stops after it has stored everything, and before it commits.
    blocker.run("BEGIN", "LOCK code_catalog.activity")
    with in_background(refresher, APPEND) as future:
        wait_until(lambda: db.value("SELECT count(*) FROM pg_locks WHERE NOT granted"))
        if end == "cancel":
            db.run(f"SELECT pg_cancel_backend({refresher.pid})")
        else:
            db.cluster.control("restart", "--mode=immediate")
        assert isinstance(future.exception(), psycopg.Error)
    blocker.close()
    db = reconnect(db)
    assert (summary(db), stored_segments(db)) == (before, 2)
    db.run(APPEND)
    assert summary(db)[1:] == (61800, 0, "ready")


def test_segments_follow_a_dump_and_can_be_added_to(db, start):
    db.run(MONTHS, NEXT_MONTH, "DROP TABLE month_1", APPEND)
    copy = start(extension=False)
    copy.restore(db.dump())
    copy.run("ANALYZE")
    assert summary(copy) == (2, 27000, 0, "ready")
    copy.run("INSERT INTO twins SELECT i, 77, 78, 2 FROM generate_series(1, 500) AS i", APPEND)
    assert summary(copy) == (3, 27500, 0, "ready")
    assert_estimates(copy, "twins", NEW, TWINS, within=1.01)


def test_segments_reach_a_standby(start):
    db = start()
    create_twins(db)
    with standby_of(db) as (standby, catch_up):
        for step in range(1, 5):
            load(db)
            db.run(APPEND)
            catch_up()
            assert (summary(standby), standby.planned(NEW)) == (summary(db), 600 * step)


def test_planning_does_not_wait_for_the_notes(db):
    create_twins(db)
    load(db)
    db.run(APPEND, "BEGIN", "LOCK code_catalog.notes")
    other = db.connect()
    other.run("SET statement_timeout = '20s'")
    assert other.planned(NEW) < 10
    db.run("COMMIT")
    assert (other.planned(NEW), other.warnings()) == (600, [])


def test_the_worker_appends_early_and_then_rests(start):
    db = start(WATCHED)
    create_twins(db)
    load(db, 1000)
    db.configure("code.auto_refresh", "on")
    for _ in range(3):
        let_worker_pass(db)
    assert db.rows(f"SELECT mode, reason FROM {BACKGROUND_ACTIVITY}") == [
        ("append", "rows were added")
    ]
    assert summary(db) == (2, 61000, 0, "ready")


def test_the_worker_follows_a_rolling_window_of_partitions(start):
    db = start(WATCHED)
    db.run(MONTHS, NEXT_MONTH, "DROP TABLE month_1")
    db.configure("code.auto_refresh", "on")
    for _ in range(3):
        let_worker_pass(db)
    assert db.rows(f"SELECT mode FROM {BACKGROUND_ACTIVITY}") == [("append",)]
    assert summary(db) == (2, 27000, 0, "ready")


def test_an_appended_batch_is_deleted_again(db):
    """PostgreSQL's count is then the very one that it had before the batch."""
    create_twins(db)
    load(db, 15000)
    db.run(APPEND, "DELETE FROM twins WHERE a = 77", EXACT_VACUUM)
    assert db.model("changed_fraction") == pytest.approx(15000 / 75000, abs=0.001)
    assert db.planned("true") == 60000


def test_a_crash_takes_an_unlogged_tables_rows(start):
    db = start()
    db.run(
        # From PostgreSQL 16, CREATE TABLE AS leaves empty pages, which skew its own estimate.
        "CREATE UNLOGGED TABLE twins (id int, a int, b int)",
        "INSERT INTO twins SELECT i, i % 20, i % 20 FROM generate_series(1, 30000) AS i",
        "ANALYZE twins; SELECT code_train('twins')",
        "CHECKPOINT",
    )
    db.cluster.control("restart", "--mode=immediate")
    db = reconnect(db)
    load(db, 2000)
    with db.stock():
        by_postgres = db.planned("true")
    assert db.model("state") == "stale" and db.planned("true") == by_postgres
    assert db.planned("true") == pytest.approx(2000, rel=0.05)


def test_as_many_rows_are_loaded_as_were_deleted(db):
    create_twins(db)
    db.run("DELETE FROM twins WHERE a = 1", "VACUUM twins")
    load(db, 3000)
    db.run("VACUUM ANALYZE twins", APPEND)
    assert db.model("changed_fraction") == pytest.approx(3000 / 63000, abs=0.001)
    assert db.planned("true") == 60000 and db.planned("a = 1") < 10


def test_a_newer_analyze_shows_that_an_appended_value_is_gone(db):
    create_twins(db)
    load(db, 4000)
    db.run(APPEND, "DELETE FROM twins WHERE a = 77", "VACUUM ANALYZE twins")
    assert db.planned("a = 77") < 10
    assert_estimates(db, "twins", TWINS, within=1.1)


def test_space_that_is_freed_among_appended_rows_is_searched_too(db):
    create_twins(db)
    load(db, 6000, 5, 6)
    db.run(APPEND, "DELETE FROM twins WHERE b = 6 AND a = 5 AND id <= 5000", "VACUUM ANALYZE twins")
    load(db, 3000)
    assert db.planned(NEW) == pytest.approx(3000, rel=0.1)
    db.run(APPEND)
    assert db.model("trained_rows") == 69000


@pytest.mark.parametrize("hide", [EXACT_VACUUM, "CLUSTER twins USING scattered"])
def test_an_append_finds_new_rows_that_nothing_leads_to(db, hide):
    create_twins(db)
    db.run("CREATE INDEX scattered ON twins ((id % 7))", "DELETE FROM twins WHERE id <= 4000")
    db.run("VACUUM ANALYZE twins", "SELECT code_train('twins')")
    load(db, 3000)
    db.run(hide, APPEND)
    assert summary(db) == (2, 59000, 0, "ready")
    assert_estimates(db, "twins", NEW, TWINS, within=1)


def test_rows_that_a_rewrite_has_given_new_ids_are_not_counted_twice(db):
    create_twins(db)
    load(db, 5000)
    db.run(APPEND, "ALTER TABLE twins ADD noise float8 DEFAULT random()", "ANALYZE twins")
    assert_estimates(db, "twins", NEW, TWINS, within=1.1)


@pytest.mark.parametrize(
    "change",
    [
        "DROP TABLE month_3",
        """INSERT INTO twins SELECT i, i % 20, i / 20 % 20, 1 + i / 400 % 2
           FROM generate_series(1, 22000) AS i""",
    ],
)
def test_a_stale_model_that_plans_still_use_says_so(db, change):
    db.run(MONTHS, change)
    assert db.model("state") == "stale"
    assert db.model("reason").startswith("plans still use it")
    assert_estimates(db, "twins", f"month = 2 AND {TWINS}", within=1.01)
