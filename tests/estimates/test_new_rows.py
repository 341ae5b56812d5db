"""Rows that came after training are known at once, with no worker, ANALYZE or refresh."""

import pytest

from support import TWINS, standby_of
from support.estimates import assert_estimates, assert_query, assert_scan

TICKETS = """
    CREATE TABLE people (id int PRIMARY KEY, team int);
    CREATE TABLE tickets (
        id int PRIMARY KEY, status text, person int REFERENCES people, tags jsonb);
    INSERT INTO people SELECT i, i % 10 FROM generate_series(1, 2000) AS i;
    INSERT INTO tickets
    SELECT i, CASE WHEN i > 59000 THEN 'open' ELSE 'closed' END, 1 + i % 2000,
           jsonb_build_object('kind', i % 5)
    FROM generate_series(1, 60000) AS i"""
IMPORT = """
    INSERT INTO people SELECT i, 77 FROM generate_series(2001, 2040) AS i;
    INSERT INTO tickets
    SELECT i, (ARRAY['open', 'imported'])[1 + i % 2], CASE WHEN i % 3 > 0 THEN 2001 + i % 40 END,
           '{"kind": 9}'
    FROM generate_series(60001, 62400) AS i"""
PREDICATES = [
    "status = 'imported'",
    "status = 'open' AND person IS NULL",
    "status = 'open' AND id > 59500",
    "status = 'closed' AND person < 100",
    "status LIKE 'imp%' AND tags @> '{\"kind\": 9}'",
    "upper(status) = 'IMPORTED' AND tags ->> 'kind' = '9'",
]
LOAD = "INSERT INTO twins SELECT i, {a}, {b} FROM generate_series(1, {rows}) AS i"


def load(db, rows=300, a=77, b=78):
    db.run(LOAD.format(rows=rows, a=a, b=b))


def create_tickets(db):
    db.run(TICKETS, "VACUUM ANALYZE", "CALL code_train_all(min_rows => 0)")
    # A verdict that nothing has changed is then at hand.
    assert_scan(db, "tickets", "status = 'open'", within=1)


@pytest.mark.parametrize("afterwards", ["SELECT", "ANALYZE", "VACUUM"])
def test_new_values_and_combinations_in_filters(db, afterwards):
    create_tickets(db)
    db.run(IMPORT, afterwards)
    for connection in [db, db.connect()]:
        assert_estimates(connection, "tickets", *PREDICATES, within=1.05)


@pytest.mark.parametrize(
    "query",
    [
        "SELECT FROM tickets t JOIN people p ON p.id = t.person WHERE p.team = 77",
        "SELECT FROM tickets t JOIN people p ON p.id = t.person WHERE t.status = 'imported'",
        "SELECT FROM people WHERE id IN (SELECT person FROM tickets WHERE id > 60000)",
        "SELECT FROM tickets t JOIN people p ON p.id = t.person WHERE p.team = 3",
        "SELECT FROM tickets a JOIN tickets b USING (status) WHERE a.id > 62390",
        "SELECT status FROM tickets GROUP BY 1",
        "SELECT status, tags ->> 'kind' FROM tickets GROUP BY 1, 2",
        "SELECT person FROM tickets WHERE status = 'imported' GROUP BY 1",
        "SELECT id / 1000 FROM tickets WHERE id > 55000 GROUP BY 1",
    ],
)
def test_new_keys_in_joins_and_groups(db, query):
    create_tickets(db)
    db.run(IMPORT)
    assert_query(db, query, within=1.15)


def test_a_walk_knows_where_the_new_rows_lie(db):
    create_tickets(db)
    db.run(IMPORT, "CREATE INDEX ON tickets (status)", "SET code.enable_hedging = off")
    page = "SELECT * FROM tickets WHERE status = 'imported' ORDER BY id {} LIMIT 10"
    oldest, newest = (str(db.plan(page.format(order))) for order in ["ASC", "DESC"])
    assert "tickets_pkey" not in oldest and "tickets_pkey" in newest


def test_no_estimate_falls_as_rows_are_added(db):
    db.create_twins()
    predicates = [TWINS, "a = 1 AND b = 2", "a = 77 AND b = 78", "a < 5 AND id < 200", "b > 10"]
    before = [0] * len(predicates)
    for step, rows in enumerate([1, 2, 5, 40, 300, 11, 900, 2500]):
        load(db, rows, *[(1, 2), (77, 78), (1, 1)][step % 3])
        estimates = [db.planned(predicate) for predicate in predicates]
        assert all(now >= earlier for now, earlier in zip(estimates, before, strict=True))
        assert_estimates(db, "twins", *predicates[:3], within=1)
        before = estimates


def test_rows_that_reuse_vacuumed_space(db):
    db.run(
        """CREATE TABLE twins AS
           SELECT i AS id, i % 20 AS a, i % 20 AS b FROM generate_series(1, 60000) AS i"""
    )
    db.run("DELETE FROM twins WHERE id BETWEEN 20000 AND 22000", "VACUUM ANALYZE twins")
    db.run("SELECT code_train('twins')")
    size = db.value("SELECT pg_relation_size('twins')")
    assert db.planned("a = 77 AND b = 78") == 1
    load(db, 1500)
    assert db.value("SELECT pg_relation_size('twins')") == size
    assert_estimates(db, "twins", "a = 77 AND b = 78", TWINS, within=1)


def test_an_updated_row_is_not_counted_twice(db):
    db.create_twins()
    db.run("UPDATE twins SET id = -id WHERE a = 1", "ANALYZE twins")
    assert_scan(db, "twins", TWINS, within=1.02)


def test_many_new_rows_are_sampled(db):
    db.create_twins(train=False)
    db.run("INSERT INTO twins SELECT i, i % 20, i % 20 FROM generate_series(10001, 60000) AS i")
    db.run("VACUUM ANALYZE twins", "SELECT code_train('twins')")
    db.run("INSERT INTO twins SELECT i, i % 20, i % 20 FROM generate_series(60001, 110000) AS i")
    assert_estimates(db, "twins", f"{TWINS} AND id > 70000", f"{TWINS} AND id > 100000", within=1.4)
    notes = db.value("SELECT string_agg(note, ';') FROM code_explain('twins', %s)", TWINS)
    assert "sampled from the table" in notes


def test_a_partition_that_was_empty_and_its_parent(db):
    db.run(
        "CREATE TABLE twins (id int, a int, b int) PARTITION BY RANGE (a)",
        "CREATE TABLE old PARTITION OF twins FOR VALUES FROM (0) TO (20)",
        "CREATE TABLE next PARTITION OF twins DEFAULT",
        "INSERT INTO twins SELECT i, i % 20, i % 20 FROM generate_series(1, 10000) AS i",
        "ANALYZE twins",
        "SELECT code_train('twins')",
        "INSERT INTO twins SELECT i, 15 + i % 15, 15 + i % 15 FROM generate_series(1, 1500) AS i",
    )
    assert_estimates(db, "twins", "a = 25 AND b = 25", "a = 16 AND b = 16", "b > 18", within=1)
    assert_query(db, "SELECT a, b FROM twins GROUP BY 1, 2", within=1.05)


def test_an_expression_is_not_run_by_planning(db):
    db.create_twins(train=False)
    db.run(
        """CREATE FUNCTION loud(int) RETURNS int IMMUTABLE LANGUAGE plpgsql
           AS $$ BEGIN RAISE NOTICE 'called'; RETURN $1 % 2; END $$""",
        "SELECT code_train('twins', expressions => '{loud(a)}')",
    )
    load(db, 1000, "i % 20", "i % 20")
    db.notices.clear()
    estimate = db.planned("loud(a) = 1 AND b = 1")
    assert (estimate, db.notices) == (pytest.approx(550, rel=0.06), [])


def test_a_load_into_several_tables_is_joined_on_its_new_keys_at_once(db):
    fill = """
        INSERT INTO batches SELECT {batch}, i, md5(i::text) FROM generate_series({rows}) AS i;
        INSERT INTO pieces SELECT batch, id FROM batches WHERE batch {which};
        INSERT INTO sizes
        SELECT batch, name FROM batches, generate_series(1, 3) WHERE batch {which}"""
    db.run(
        """CREATE TABLE batches (batch int, id int, name text, PRIMARY KEY (batch, id));
           CREATE TABLE pieces (batch int, id int, FOREIGN KEY (batch, id) REFERENCES batches);
           CREATE TABLE sizes (batch int, name text)""",
        fill.format(batch="i % 10", rows="1, 20000", which="< 10"),
        "VACUUM ANALYZE",
        "CALL code_train_all()",
        "BEGIN",
    )
    joins = "batches JOIN pieces USING (batch, id) LEFT JOIN sizes USING (batch, name)"
    of_older_batch = db.planned("batch = 4", joins)
    for batch, rows in [(10, "20001, 20600"), (11, "21001, 21200")]:
        db.run(fill.format(batch=batch, rows=rows, which=f"= {batch}"))
        assert_query(db, f"SELECT FROM {joins} WHERE batch = {batch}", within=1.3)
        assert db.planned("batch = 4", joins) == pytest.approx(of_older_batch, rel=0.05)


def test_a_transaction_knows_its_own_load_and_nobody_else_does(db):
    db.create_twins()
    secret, other = "a = 424242 AND b = 78", db.connect()
    load(db, 200, 5, 6)
    db.run("BEGIN")
    for rows in [300, 500]:
        load(db, rows, 424242)
        assert_estimates(db, "twins", secret, "a = 5 AND b = 6", within=1)
        for connection in [other, db.connect()]:
            assert (connection.planned(secret), connection.planned("a = 5 AND b = 6") >= 200) == (
                1,
                True,
            )
    value = (424242).to_bytes(4, "little")
    assert not any(value in file.read_bytes() for file in db.shared_files())
    db.run("COMMIT")
    assert (other.planned(secret), db.planned(secret)) == (800, 800)


@pytest.mark.parametrize("undo", ["ROLLBACK", "ROLLBACK TO loading"])
def test_a_load_that_is_undone_is_forgotten_however_often(db, undo):
    db.create_twins()
    for _ in range(25):
        db.run("BEGIN", "SAVEPOINT loading")
        load(db, 40)
        db.planned("a = 77 AND b = 78")
        db.run(undo)
        assert db.planned("a = 77 AND b = 78") == 1
        db.run("ROLLBACK")


def test_a_standby(start):
    db = start()
    db.create_twins()
    with standby_of(db) as (standby, catch_up):
        assert standby.planned() == 500
        db.run("BEGIN")
        load(db)
        db.connect().run("CREATE TABLE flushed ()")
        assert standby.planned("a = 77 AND b = 78") == 1
        db.run("COMMIT")
        catch_up()
        assert standby.planned("a = 77 AND b = 78") == 300


def test_connections_share_one_file_and_survive_its_loss(db):
    db.create_twins()
    load(db)
    assert db.planned("a = 77 AND b = 78") == 300
    [file] = [file for file in db.shared_files() if ".new." in file.name]
    other = db.connect()
    assert other.planned("a = 77 AND b = 78") == 300
    assert file.stat().st_ino in db.mapped_models() & other.mapped_models()
    file.write_bytes(b"damaged")
    assert (db.planned("a = 77 AND b = 78"), other.planned("a = 77 AND b = 78")) == (300, 300)
    db.run("SELECT code_drop('twins')")
    assert not db.shared_files()


def test_a_user_without_the_right_learns_nothing_of_new_rows(db):
    db.create_twins()
    load(db)
    db.run("CREATE ROLE reader LOGIN", "GRANT SELECT ON twins TO reader")
    db.run(
        "ALTER TABLE twins ENABLE ROW LEVEL SECURITY", "CREATE POLICY few ON twins USING (id < 0)"
    )
    assert db.planned("a = 77 AND b = 78") == 300
    assert db.connect(user="reader").planned("a = 77 AND b = 78") == 1


def test_a_queue_that_dead_rows_have_swollen_has_as_many_waiting_jobs_as_ever(db):
    db.run(
        """CREATE TABLE jobs AS
           SELECT i AS id, i > 98000 AS waits, i % 5 AS lane
           FROM generate_series(1, 100000) AS i""",
        "VACUUM ANALYZE jobs",
        "SELECT code_train('jobs')",
        "INSERT INTO jobs SELECT i, true, i % 5 FROM generate_series(100001, 108000) AS i",
        "UPDATE jobs SET waits = false WHERE id BETWEEN 98001 AND 106000",
        "DELETE FROM jobs WHERE id <= 8000",
    )
    assert_query(db, "SELECT FROM jobs WHERE waits AND lane = 1", within=1.3)


def test_a_transaction_knows_its_own_load_after_it_has_analyzed_the_table(db):
    db.create_twins()
    db.planned()
    db.run("BEGIN")
    load(db, 500, "77", "78")
    db.run("ANALYZE twins")
    assert db.planned("a = 77 AND b = 78") == 500


def test_a_delete_that_is_rolled_back_hides_no_new_rows(db):
    db.create_twins()
    load(db, 500, "77", "78")
    deleter = db.connect()
    deleter.run("SET code.enable = off", "BEGIN", "DELETE FROM twins WHERE a = 77")
    assert db.planned("a = 77 AND b = 78") == 500
    deleter.run("ROLLBACK")
    assert db.planned("a = 77 AND b = 78") == 500


def test_planning_does_not_wait_for_the_index_of_long_values(db):
    long = "(SELECT jsonb_agg(md5(n::text)) FROM generate_series(1, 200) AS n)"
    fill = f"""INSERT INTO papers SELECT jsonb_build_object('kind', i % 3, 'text', {long})
               FROM generate_series(1, 300) AS i"""
    db.run("CREATE TABLE papers (body jsonb)", fill, "SELECT code_train('papers')", fill)
    keeper = db.connect()
    keeper.run("BEGIN", "REINDEX TABLE papers")
    db.run("SET log_lock_waits = on; SET deadlock_timeout = 1; SET client_min_messages = log")
    db.planned("""body @> '{"kind": 1}'""", "papers")
    assert not db.notices
    keeper.run("COMMIT")


def test_planning_calls_no_users_hash_function(db):
    db.run(
        """CREATE TYPE coin AS ENUM ('a', 'b', 'c');
           CREATE FUNCTION plain(coin) RETURNS int IMMUTABLE RETURN hashenum($1);
           CREATE FUNCTION loud(coin, bigint) RETURNS bigint IMMUTABLE LANGUAGE plpgsql
           AS $$ BEGIN RAISE NOTICE 'called'; RETURN hashenumextended($1, $2); END $$;
           CREATE OPERATOR CLASS coins DEFAULT FOR TYPE coin USING hash
           AS OPERATOR 1 = (anyenum, anyenum),
              FUNCTION 1 plain(coin), FUNCTION 2 loud(coin, bigint);
           CREATE TABLE coins (id coin PRIMARY KEY); INSERT INTO coins VALUES ('a'), ('b'), ('c');
           CREATE TABLE purses (coin coin REFERENCES coins, size int);
           INSERT INTO purses SELECT 'a', i % 2 FROM generate_series(1, 2000) AS i""",
        "CALL code_train_all(min_rows => 0)",
        "INSERT INTO purses SELECT 'b', 7 FROM generate_series(1, 100)",
    )
    assert db.notices
    db.notices.clear()
    assert (db.planned("coin = 'b' AND size = 7", "purses"), db.notices) == (100, [])


@pytest.mark.parametrize(
    "replacement",
    [
        "ALTER TABLE pairs ALTER b TYPE int USING {b}",
        "TRUNCATE pairs; INSERT INTO pairs SELECT a, {b} FROM original",
    ],
)
@pytest.mark.parametrize("rows", [400, 5000])
def test_rows_that_replace_all_the_old_ones_are_not_added_to_them(db, replacement, rows):
    # With no index to build, PostgreSQL has no count of the rows afterwards.
    db.run(f"CREATE TABLE original AS SELECT i % 4 a, i % 4 b FROM generate_series(1, {rows}) i")
    db.run("CREATE TABLE pairs AS TABLE original", "ANALYZE pairs", "SELECT code_train('pairs')")
    db.run(replacement.format(b="b"))
    assert_estimates(db, "pairs", "a = 1 AND b = 1", within=1.05)
    db.run(replacement.format(b="3 - b"))
    planned = db.planned("a = 1 AND b = 1", "pairs")
    with db.stock():
        assert planned <= db.planned("a = 1 AND b = 1", "pairs")


def test_rows_in_reused_space_stay_known_after_the_next_vacuum(db):
    db.run(
        """CREATE TABLE twins AS
           SELECT i AS id, i % 20 AS a, i % 20 AS b FROM generate_series(1, 50000) AS i""",
        "DELETE FROM twins WHERE id BETWEEN 1000 AND 5000",
        "VACUUM ANALYZE twins",
        "SELECT code_train('twins')",
    )
    load(db, 3000)
    assert db.planned("a = 77 AND b = 78") == 3000
    db.run("VACUUM ANALYZE twins")
    assert db.planned("a = 77 AND b = 78") == db.connect().planned("a = 77 AND b = 78") == 3000


def test_a_partition_that_was_empty_is_known_past_the_rows_that_are_read_in_full(db):
    db.run(
        """CREATE TABLE twins (day int, a int, b int) PARTITION BY LIST (day);
           CREATE TABLE yesterday PARTITION OF twins FOR VALUES IN (1);
           CREATE TABLE today PARTITION OF twins FOR VALUES IN (2);
           INSERT INTO twins SELECT 1, i % 20, i % 20 FROM generate_series(1, 100000) AS i""",
        "VACUUM ANALYZE twins",
        "SELECT code_train('twins')",
    )
    for _ in range(3):
        db.run("INSERT INTO twins SELECT 2, i % 20, i % 20 FROM generate_series(1, 10000) AS i")
        assert_estimates(db, "twins", f"day = 2 AND {TWINS}", within=1.2)
