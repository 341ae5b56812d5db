"""What code_statements lists, to whom, and for how long."""

import os
import signal
from contextlib import ExitStack

import pytest
from psycopg import errors

from support import in_background, new_crashes, reconnect, wait_until
from support.guard import (
    GAIN,
    GUARDED,
    LOSS,
    create_tables,
    is_decided,
    is_tried,
    run_until,
    side,
    statement,
    statements,
)

SAME = "SELECT count(*) FROM alerts"


def test_one_run_shows_whether_the_plans_differ(db):
    db.run(GAIN, SAME)
    gain, same = statement(db, GAIN), statement(db, SAME)
    assert (gain.calls, gain.plan_differs, same.calls, same.plan_differs) == (1, True, 1, False)
    assert (gain.plan, gain.chosen_by, gain.trials) == ("code", "default", 0)
    assert "events_batch_idx" in gain.code_plan and "events_batch_idx" not in gain.postgres_plan
    assert gain.note == "not tried: code.guard is off"


@pytest.mark.parametrize("mode", ["off", "observe"])
def test_only_statements_that_a_model_serves_are_listed(db, mode):
    db.run("CREATE TABLE plain AS TABLE alerts; CREATE UNIQUE INDEX ON events (id)")
    db.run(f"SET code.guard = {mode}")
    db.run("TABLE plain", "TABLE pg_class", "SELECT 1", "SELECT * FROM events WHERE id = 7")
    db.run(f"EXPLAIN ANALYZE {GAIN}", f"SELECT code_compare(ARRAY[$${GAIN}$$], true)")
    with db.stock():
        db.run(LOSS)
    assert [row.query for row in statements(db) if "CREATE" not in row.query.upper()] == []


def test_a_cheap_run_is_counted_but_brings_no_statement_in(db):
    db.run(GAIN, "SET code.costly_time = '1h'", GAIN, GAIN, SAME)
    assert [row.calls for row in statements(db)] == [3]


@pytest.mark.parametrize(
    "query",
    [
        GAIN,
        "SELECT 'é' || id, -1.5, E'a\\'b', $$x$$ FROM events WHERE batch > - 5 GROUP BY 1, 2",
        "/* a */ SELECT now() - interval '1 day', true FROM alerts WHERE a = (SELECT 1) LIMIT 1",
        "UPDATE alerts SET a = 3 WHERE b = 77",
    ],
)
def test_it_joins_pg_stat_statements_and_has_its_text(db, query):
    db.run(f"SELECT 1;\n {query} ; SELECT 2")
    joined = """SELECT s.query, p.query FROM code_statements s
                JOIN pg_stat_statements p USING (dbid, userid, queryid)"""
    [(own, theirs)] = db.rows(joined)
    assert own == theirs and "$1" in own


def test_statements_in_functions_and_of_the_extended_protocol_are_tried(db):
    db.run("SET code.guard = observe")
    db.run(f"""CREATE FUNCTION first(wanted int) RETURNS int LANGUAGE plpgsql AS $$
               DECLARE found_id int;
               BEGIN {GAIN.replace("99", "wanted")} INTO found_id; RETURN found_id; END $$""")
    for _ in range(12):
        assert db.value("SELECT first(99)") == 198000
        assert db.value(GAIN.replace("99", "%s::int").replace("id F", "id, 1 F"), 99) == 198000
    assert [row.wins > 0 for row in statements(db)] == [True, True]


def test_a_long_text_is_cut_between_characters(db):
    query = f"SELECT count(*) /* {'é' * 5000} */ FROM alerts"
    db.run(query)
    assert statement(db, query).query.endswith("é ...")


def test_a_text_of_another_encoding_is_shown_safely(db):
    db.run("CREATE DATABASE latin ENCODING latin1 TEMPLATE template0")
    latin = db.connect("latin")
    latin.run("CREATE EXTENSION code")
    latin.create_twins()
    latin.run('SELECT count(*) AS "é" FROM twins')
    assert [row.query for row in statements(db)] == ['SELECT count(*) AS "?" FROM twins']
    assert [row.query for row in statements(latin)] == ['SELECT count(*) AS "é" FROM twins']


def test_texts_and_plans_are_for_their_own_role_and_for_monitors(db):
    db.run(
        "CREATE ROLE author; CREATE ROLE stranger; CREATE ROLE monitor IN ROLE pg_read_all_stats",
        "GRANT SELECT ON events TO author; SET code.guard = observe; SET ROLE author",
    )
    own = run_until(db, GAIN, is_tried)
    assert "batch = 99" in own.code_plan and "99" not in own.query
    db.run("SET ROLE monitor")
    assert statements(db) == [own]
    db.run("SET ROLE stranger")
    hidden = {"queryid": None, "code_plan": None, "postgres_plan": None}
    assert statements(db) == [own._replace(query="<insufficient privilege>", **hidden)]


@pytest.mark.parametrize("call", ["code_statements_reset()", "code_choose(1, 'code')"])
def test_changes_are_for_superusers_and_can_be_granted(db, call):
    db.run("CREATE ROLE operator; SET ROLE operator")
    for refused in [f"SELECT {call}", "SET code.guard = revert", "SET code.trial_share = 1"]:
        with pytest.raises(errors.InsufficientPrivilege):
            db.run(refused)
    db.run("RESET ROLE", f"GRANT EXECUTE ON FUNCTION {call.partition('(')[0]} TO operator")
    db.run("SET ROLE operator", f"SELECT {call}")


def test_default_privileges_open_nothing_of_the_guard(db):
    db.run(
        "CREATE ROLE everyone; DROP EXTENSION code",
        *(
            f"ALTER DEFAULT PRIVILEGES GRANT ALL ON {kind} TO everyone"
            for kind in ["TABLES", "FUNCTIONS"]
        ),
        "CREATE EXTENSION code; SET ROLE everyone",
    )
    for refused in [
        "SELECT code_choose(1, 'code')",
        "SELECT code_statements_reset()",
        "DELETE FROM code_choices",
        "DELETE FROM code_catalog.choices",
    ]:
        with pytest.raises(errors.InsufficientPrivilege):
            db.run(refused)


def test_a_logged_plan_says_that_it_is_the_models(db):
    db.run("LOAD 'auto_explain'; SET auto_explain.log_min_duration = 0")
    db.run("SET auto_explain.log_settings = on; SET auto_explain.log_level = notice")
    db.run(
        """CREATE FUNCTION one() RETURNS int STABLE LANGUAGE plpgsql
           AS 'BEGIN PERFORM FROM pg_am; RETURN 1; END'"""
    )

    def is_labelled(query):
        db.run(query)
        return "code.planned_with_models = 'on'" in db.notices[-1][1]

    assert is_labelled(GAIN) and is_labelled(GAIN.replace("id F", "one() F"))
    assert not is_labelled("SELECT count(*) FROM pg_class")
    db.run("SET code.guard = observe")
    assert not is_labelled(GAIN)


def test_without_the_preload_it_says_what_to_do(start):
    db = start({"session_preload_libraries": "code"})
    create_tables(db)
    for query in ["TABLE code_statements", "SELECT code_statements_reset()"]:
        error = db.error(query)
        assert error["SQLSTATE"] == b"55000" and b"shared_preload" in error["MESSAGE_HINT"]
    assert side(db, GAIN) == "code"
    db.run("SET code.guard = observe")
    assert side(db, GAIN) == "postgres" and db.value(GAIN) == 198000


def test_without_query_ids_it_says_so(db):
    db.run("SET compute_query_id = off; SET code.guard = prove", GAIN)
    assert side(db, GAIN) == "postgres" and statements(db) == []
    assert "compute_query_id" in db.warnings()[0][0]


@pytest.fixture
def own(start):
    """A cluster of the test's own with room for few statements, one of which has been reverted."""
    db = start(GUARDED | {"code.guard": "revert", "code.max_statements": "16"})
    create_tables(db)
    run_until(db, LOSS, is_decided)
    return db


def test_a_full_table_keeps_what_matters_under_many_connections(own):
    def busy(number):
        """Each list of columns gives another query id."""
        lists = (", ".join(["a"] * number + ["b"] * count) for count in range(1, 40))
        queries = [f"SELECT {columns} FROM alerts LIMIT 1" for columns in lists]
        return "; ".join([*queries, GAIN, *queries, "TABLE code_statements"] * 2)

    clients = [own.connect() for _ in range(12)]
    with ExitStack() as stack:
        futures = [stack.enter_context(in_background(c, busy(n))) for n, c in enumerate(clients)]
        for future in futures:
            future.result()
    rows = statements(own)
    assert len({row.queryid for row in rows}) == len(rows) == 16
    assert statement(own, LOSS).plan == side(own, LOSS) == "postgres"


def test_a_clean_restart_keeps_all(own):
    before = statements(own)
    own.cluster.control("restart")
    db = reconnect(own)
    assert statements(db) == before and side(db, LOSS) == "postgres"
    assert not list(own.cluster.data.glob("pg_stat/code*"))


@pytest.mark.parametrize("length", [0, 5, 200])
def test_a_damaged_file_is_ignored(own, length):
    own.cluster.control("stop")
    [file] = own.cluster.data.glob("pg_stat/code*")
    file.write_bytes(file.read_bytes()[:length])
    own.cluster.control("start")
    assert statements(reconnect(own)) == [] and "is damaged" in own.cluster.log.read_text()


def test_after_a_crash_verdicts_are_found_again_and_choices_hold(own):
    own.run(f"SELECT code_choose({statement(own, LOSS).queryid + 1}, 'code')")
    os.kill(own.pid, signal.SIGKILL)
    wait_until(lambda: new_crashes(own.cluster))
    wait_until(lambda: "reinitializing" in own.cluster.log.read_text())
    db = reconnect(own)
    new_crashes(own.cluster)
    assert statements(db) == [] and db.count("true", "code_choices") == 1
    assert run_until(db, LOSS, is_decided).plan == "postgres"
