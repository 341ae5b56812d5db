"""Nothing but code_statements shows that a trial has run."""

import pytest
from psycopg import errors

from support import in_background, standby_of, wait_until
from support.guard import (
    GAIN,
    GUARDED,
    LOSS,
    PATIENCE,
    create_tables,
    is_decided,
    is_tried,
    run_until,
    side,
    statement,
    statements,
)

# Only the models' plan reads the events, and so calls the function.
TRAPPED = f"{LOSS} AND (trap(id) IS NOT NULL OR batch >= 0)"


def set_trap(db, action):
    """PostgreSQL's plan runs. In a trial, the first event that is read sets `action` off."""
    db.run(
        f"""CREATE FUNCTION trap(id int) RETURNS int STABLE COST 1e-6 LANGUAGE plpgsql
            AS $$ BEGIN IF id = 0 THEN {action}; END IF; RETURN id; END $$""",
        "CREATE FUNCTION pause(float8) RETURNS void STABLE LANGUAGE internal AS 'pg_sleep'",
        "SET code.guard = prove",
    )


def slowly(query, seconds):
    """The trial then has that long too."""
    return query.replace("count(batch)", f"count(batch), pause({seconds:.1f})")


def test_it_gives_no_row_or_notice_and_is_not_counted_or_logged(db):
    db.run("CREATE TABLE inner_read (); LOAD 'auto_explain'")
    set_trap(db, "RAISE INFO 'trial'; RAISE WARNING 'trial'; PERFORM FROM inner_read")
    db.run("SET auto_explain.log_min_duration = 0; SET auto_explain.log_nested_statements = on")
    logged = len(db.cluster.log.read_text())
    # On a busy machine, a trial of a millisecond is stopped too soon to count.
    query = slowly(TRAPPED, 0.1)
    row = run_until(db, query, lambda row: row.trials > 1)
    assert db.rows(query) == db.rows(slowly(LOSS, 0.1)) and not db.notices
    db.run("SELECT pg_stat_force_next_flush()")
    assert db.value("SELECT pg_stat_get_numscans('inner_read'::regclass)") > 0

    counted = "SELECT sum(calls) FROM pg_stat_statements WHERE {}"
    assert db.value(counted.format(f"queryid = {row.queryid} AND toplevel")) == row.calls + 1
    assert db.value(counted.format("query = 'SELECT FROM inner_read'")) is None
    log = db.cluster.log.read_text()[logged:]
    assert "WARNING" not in log and "Scan on inner_read" not in log and "Hash Join" not in log


def test_auto_explain_still_logs_the_statement_if_it_is_loaded_first(start):
    db = start(GUARDED | {"shared_preload_libraries": "auto_explain,code", "code.guard": "prove"})
    create_tables(db)
    db.run("SET auto_explain.log_min_duration = 0")
    row = run_until(db, LOSS, lambda row: row.trials > 1)
    assert db.cluster.log.read_text().count("Query Text: SELECT count(batch)") == row.calls


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        ("PERFORM 1 / id", "division by zero"),
        ("PERFORM nextval('counter')", "read-only"),
        ("RAISE query_canceled", "query_canceled"),
    ],
)
def test_an_error_of_the_other_plan_stays_in_the_trial(db, action, cause):
    db.run("CREATE SEQUENCE counter; CREATE TABLE written (n int)")
    set_trap(db, action)
    with db.connection.transaction():
        row = run_until(db, TRAPPED, lambda row: "failed" in (row.note or ""))
        db.run("INSERT INTO written VALUES (1)")
    assert cause in row.note and row.plan == "postgres" and not db.notices
    assert db.count("true", "written") == 1 and not db.value("SELECT is_called FROM counter")
    db.run("SET ROLE pg_read_all_stats")
    assert "the other plan has failed" in [row.note for row in statements(db)]


def test_it_leaves_the_settings_and_the_locks_as_they_were(db):
    db.run("CREATE TABLE inner_read ()")
    set_trap(db, "PERFORM set_config('work_mem', '77MB', false); PERFORM FROM inner_read")
    before = db.rows("SHOW ALL")
    with db.connection.transaction():
        run_until(db, TRAPPED, is_tried)
        assert db.count("relation = 'inner_read'::regclass", "pg_locks") == 0
        assert db.value("SELECT pg_current_xact_id_if_assigned()") is None
        assert db.rows("SHOW ALL") == before


def test_it_leaves_the_progress_report_of_a_copy(db):
    db.run(f"""CREATE FUNCTION copied(int) RETURNS bigint LANGUAGE plpgsql AS $$ BEGIN
               EXECUTE $q${LOSS}$q$; PERFORM pg_stat_clear_snapshot();
               RETURN (SELECT tuples_processed FROM pg_stat_progress_copy); END $$""")
    db.run("SET code.guard = observe")
    with db.connection.cursor().copy(
        "COPY (SELECT copied(i) FROM generate_series(1, 6) AS i) TO STDOUT"
    ) as copy:
        assert [row[0] for row in copy.rows()] == list("012345")
    assert any(map(is_tried, statements(db)))


def test_it_has_the_statements_snapshot_role_and_settings(db):
    db.run(
        "CREATE TABLE seen (n int); CREATE ROLE reader",
        "GRANT SELECT ON ALL TABLES IN SCHEMA public TO reader",
    )
    set_trap(db, "RAISE '% % %', (SELECT count(*) FROM seen), user, current_setting('work_mem')")
    db.run("BEGIN ISOLATION LEVEL REPEATABLE READ; INSERT INTO seen VALUES (1)")
    db.connect().run("INSERT INTO seen VALUES (2), (3)")
    db.run("SET LOCAL ROLE reader; SET LOCAL work_mem = '77MB'")
    row = run_until(db, TRAPPED, lambda row: "failed" in (row.note or ""))
    assert row.note.endswith("1 reader 77MB")


def test_it_causes_no_statement_timeout(db):
    set_trap(db, "PERFORM pg_sleep(600)")
    db.run(slowly(TRAPPED, 0))
    # The trial takes all the time that is left, and the statement after it still has its own.
    db.run("SET statement_timeout = '4s'")
    db.run(f"DO $$ BEGIN EXECUTE $q${slowly(TRAPPED, 2)}$q$; PERFORM pg_sleep(0.1); END $$")
    with pytest.raises(errors.QueryCanceled, match="statement timeout"):
        db.run(f"DO $$ BEGIN EXECUTE $q${slowly(TRAPPED, 0.1)}$q$; PERFORM pg_sleep(600); END $$")


def test_it_waits_for_no_lock(db):
    db.run("CREATE TABLE locked ()")
    set_trap(db, "PERFORM FROM locked")
    holder = db.connect()
    with holder.connection.transaction():
        holder.run("LOCK locked")
        db.run("SET lock_timeout = '1ms'", *[TRAPPED] * 6)
    assert "failed" not in (statement(db, TRAPPED).note or "")


def test_there_is_none_while_someone_waits_for_the_transaction(db):
    db.run("CREATE TABLE wanted (); SET code.guard = observe", GAIN)
    db.run("BEGIN; LOCK wanted")
    with in_background(db.connect(), "TABLE wanted") as waiting:
        wait_until(lambda: db.count("NOT granted", "pg_locks"))
        db.run(*[GAIN] * 5, "COMMIT")
        waiting.result()
    assert statement(db, GAIN).trials == 0 and run_until(db, GAIN, is_tried)


def in_trial(victim):
    """Starts a statement that will have a long trial, and gives its future."""
    victim.run("SET code.guard = prove", slowly(TRAPPED, 0))
    return in_background(victim, slowly(TRAPPED, 2))


def wait_for_trial(db):
    wait_until(lambda: db.count("locktype = 'advisory'", "pg_locks"))


@pytest.mark.parametrize(
    ("function", "error"),
    [("pg_cancel_backend", errors.QueryCanceled), ("pg_terminate_backend", errors.AdminShutdown)],
)
def test_the_statement_can_be_ended_during_a_trial(db, function, error):
    set_trap(db, "PERFORM pg_advisory_xact_lock(1), pg_sleep(600)")
    victim = db.connect()
    with in_trial(victim) as future:
        wait_for_trial(db)
        db.run(f"SELECT {function}({victim.pid})")
        with pytest.raises(error):
            future.result()
    assert statement(db, slowly(TRAPPED, 0)).losses == 0
    if error is errors.QueryCanceled:
        victim.run("DO $$ BEGIN RAISE NOTICE 'heard'; END $$")
        assert victim.notices[-1][1] == "heard"


def test_a_conflict_with_recovery_does_not_end_the_connection(start):
    primary = start(GUARDED | {"max_standby_streaming_delay": "0"})
    create_tables(primary)
    set_trap(primary, "PERFORM pg_advisory_xact_lock(1), pg_sleep(600)")
    with standby_of(primary) as (standby, _):
        victim = standby.connect()
        with in_trial(victim) as future:
            wait_for_trial(standby)
            primary.run("ALTER TABLE alerts ADD d int")
            with pytest.raises(errors.SerializationFailure):
                future.result()
        assert victim.value("SELECT 1") == 1


@pytest.mark.parametrize(
    ("query", "reason"),
    [
        (f"UPDATE events SET batch = batch WHERE id = ({GAIN})", "it writes"),
        (f"WITH d AS (DELETE FROM alerts WHERE event = -({GAIN})) SELECT 1", "it writes"),
        (f"{GAIN} FOR SHARE", "it locks rows"),
        (f"SELECT * FROM ({GAIN} FOR UPDATE) s", "it locks rows"),
        (f"SELECT nextval('counter') FROM ({GAIN}) s", "it calls a volatile function"),
        (f"SELECT (SELECT random()), ({GAIN})", "it calls a volatile function"),
        (
            f"SELECT ({GAIN}) WHERE ({GAIN}) > 0 OR EXISTS (TABLE remote)",
            "it reads a foreign table",
        ),
    ],
)
def test_a_statement_with_effects_has_none(db, query, reason):
    db.run("""CREATE SEQUENCE counter; CREATE EXTENSION postgres_fdw;
              CREATE SERVER itself FOREIGN DATA WRAPPER postgres_fdw""")
    home = db.cluster.home
    db.run(f"""ALTER SERVER itself OPTIONS (host '{home}', dbname 'guarded');
               CREATE USER MAPPING FOR USER SERVER itself;
               CREATE FOREIGN TABLE remote (a int) SERVER itself OPTIONS (table_name 'alerts')""")
    db.run("SET code.guard = prove", *[query] * 5)
    row = statement(db, query)
    assert (row.calls, row.plan_differs, row.trials) == (5, True, 0)
    assert row.note == f"not tried: {reason}"
    assert db.value("SELECT last_value FROM counter") == (5 if "nextval" in query else 1)


def test_a_serializable_transaction_has_none(db):
    db.run("SET code.guard = prove; SET default_transaction_isolation = serializable", *[GAIN] * 5)
    assert statement(db, GAIN).note == "not tried: it runs in a serializable transaction"


def test_a_cursor_that_is_read_in_parts_has_none_and_gives_all_its_rows(db):
    page = GAIN.replace("LIMIT 1", "LIMIT 500")
    db.run(f"""CREATE FUNCTION count_page() RETURNS int LANGUAGE plpgsql AS $$
               DECLARE total int := 0; each record;
               BEGIN FOR each IN {page} LOOP total := total + 1; END LOOP; RETURN total; END $$""")
    db.run("SET code.guard = prove")
    assert [db.value("SELECT count_page()") for _ in range(5)] == [500] * 5
    [row] = statements(db)
    assert (row.calls, row.trials) == (5, 0) and "cursor" in row.note


def test_a_set_that_an_sql_function_gives_row_by_row_has_none(db):
    page = GAIN.replace("LIMIT 1", "LIMIT 500")
    db.run(f"CREATE FUNCTION page() RETURNS SETOF int STABLE LANGUAGE sql AS '{page}'")
    db.run("SET code.guard = prove", *["SELECT page()"] * 5)
    [row] = statements(db)
    assert row.trials == 0 and "in parts" in row.note


def test_parallel_and_compiled_plans_are_tried(db):
    db.run("SET max_parallel_workers_per_gather = 2; SET parallel_setup_cost = 0")
    db.run("SET min_parallel_table_scan_size = 0; SET jit = on; SET jit_above_cost = 0")
    db.run("SET code.guard = revert")
    row = run_until(db, LOSS, is_decided)
    assert "Gather" in row.code_plan and row.code_work > 200_000 and side(db, LOSS) == "postgres"


def test_many_trials_leave_no_memory_behind(db):
    db.run("SET code.guard = observe; SET code.trial_share = 1")
    used = "SELECT sum(used_bytes) FROM pg_backend_memory_contexts"
    db.run(*[LOSS] * PATIENCE)
    # The first of these fills catalog caches.
    trials, before = statement(db, LOSS).trials, db.value(used)
    db.run(*[LOSS] * 200)
    assert statement(db, LOSS).trials > trials + 20 and db.value(used) < before + 100_000
