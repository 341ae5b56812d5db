"""Errors and cancellations reach an application as they would without the extension."""

import psycopg
import pytest

from support import PRELOADED, in_background, standby_of, wait_until

REFUSE = """CREATE FUNCTION refuse() RETURNS int STABLE LANGUAGE plpgsql AS $$ BEGIN
    RAISE 'Zugriff für %', 'niemanden' USING ERRCODE = 'PT401', DETAIL = 'détail', HINT = 'hint',
        SCHEMA = 's', TABLE = 't', COLUMN = 'c', DATATYPE = 'd', CONSTRAINT = 'k'; END $$"""
# The pattern backtracks for seconds on each long word, which the query never gives it.
COSTLY = """CREATE TABLE twins AS SELECT i % 2 AS a, i % 10 AS n,
                CASE i % 2 WHEN 0 THEN 'aab' ELSE repeat('a', 300 + i % 500) || 'b' END AS word
            FROM generate_series(1, 10000) AS i"""
BACKTRACKS = r"lower(word) ~ '^(a*)(a*)(a*)(a*)\1\2\3\4b$'"


@pytest.mark.parametrize("encoding", ["UTF8", "LATIN1"])
def test_an_applications_error_keeps_every_field(start, encoding):
    db = start(PRELOADED, f"--encoding={encoding}")
    db.create_twins()
    db.run(
        REFUSE,
        "CREATE INDEX ON twins (a)",
        """CREATE FUNCTION broken() RETURNS int STABLE LANGUAGE plpgsql
           AS $$ BEGIN RETURN (SELECT no_such_column FROM twins); END $$""",
    )
    for statement in [
        "SELECT FROM twins WHERE b = 1 AND a = refuse()",
        "SELECT FROM twins WHERE b = 1 AND a IN (1, refuse())",
        "SELECT FROM twins WHERE b = 1 AND a + 0 = refuse()",
        "SELECT FROM twins WHERE b = 1 AND (a = refuse()) IS NOT UNKNOWN",
        "SELECT FROM twins WHERE b = 1 AND a = broken()",
        "SELECT FROM twins WHERE b = 1 AND a = current_setting('search_path')::int",
        "DO $$ BEGIN PERFORM FROM twins WHERE b = 1 AND a < refuse(); END $$",
    ]:
        with db.stock():
            expected = db.error(statement)
        assert db.error(statement) == expected, statement
    db.run("CREATE VIEW refused AS SELECT refuse()")
    assert db.error("SELECT code_train('refused')")["CONSTRAINT_NAME"] == b"k"


def test_a_function_is_called_no_more_often_than_by_postgresql(db):
    db.create_twins()
    db.run("""CREATE FUNCTION one() RETURNS int STABLE LANGUAGE plpgsql
              AS $$ BEGIN RAISE NOTICE 'called'; RETURN 1; END $$""")

    def calls(predicate):
        db.notices.clear()
        db.planned(predicate)
        return len(db.notices)

    for predicate in ["b = 1 AND a = one()", "b = 1 AND (a = one()) IS UNKNOWN"]:
        with db.stock():
            expected = calls(predicate)
        assert calls(predicate) == expected, predicate
    assert db.planned("b = 1 AND a = one()") == 500


def test_an_error_in_a_predicate_points_into_the_predicate(db):
    db.create_twins()
    error = db.error("SELECT code_estimate('twins', 'a = nothing')")
    assert (error["INTERNAL_QUERY"], error["INTERNAL_POSITION"]) == (b"a = nothing", b"5")
    assert error["STATEMENT_POSITION"] is None


@pytest.mark.parametrize(
    ("encoding", "client", "name"),
    [
        ("LATIN1", "UTF8", "größe"),
        ("EUC_JP", "UTF8", "売上"),
        ("MULE_INTERNAL", "LATIN1", "größe"),
        ("SQL_ASCII", "LATIN1", "größe"),
    ],
)
def test_text_is_in_the_servers_encoding(start, encoding, client, name):
    db = start(PRELOADED | {"client_encoding": client}, f"--encoding={encoding}")
    db.run(f"""CREATE TABLE "{name}" AS SELECT '{name}' || i % 20 AS "{name}", i % 20 AS b,
               point(i, i) AS "{name}2" FROM generate_series(1, 10000) AS i""")
    db.run(f"""SELECT code_train('"{name}"', merged => '[["{name}", "b"]]')""")
    assert f'column "{name}2" is left out' in db.notices[0][1]
    assert db.planned(f""""{name}" = '{name}1' AND b = 1""", f'"{name}"') == 500
    assert db.value("SELECT columns FROM code_blocks") == [name, "b"]
    # Long enough to be cut, at an odd and at an even byte.
    for padding in ["", " "]:
        with pytest.raises(psycopg.errors.SyntaxError, match=name):
            db.rows("SELECT code_estimate(%s, %s)", f'"{name}"', f"{padding}'{name * 200}', 1")


def test_a_costly_function_is_given_up(db):
    db.run(COSTLY, "ANALYZE twins", "SELECT code_train('twins')", "SET statement_timeout = '60s'")
    for _ in range(2):
        assert db.count(f"a = 0 AND {BACKTRACKS}") == 5000
    notes = db.rows("SELECT note FROM code_explain('twins', %s)", f"a = 0 AND {BACKTRACKS}")
    assert ("left to PostgreSQL: it takes too long on the stored values",) in notes
    assert db.planned("a = 0 AND abs(n) = 2") == 1000


def test_a_timeout_during_a_costly_function_stays_a_timeout(db):
    db.run(COSTLY, "ANALYZE twins", "SELECT code_train('twins')")
    for milliseconds in range(3, 40, 3):
        with db.connect() as app:
            app.planned("a = 0")
            query = f"SELECT pg_sleep(60) FROM twins WHERE a = 0 AND {BACKTRACKS}"
            error = app.error(f"SET LOCAL statement_timeout = {milliseconds}; {query}")
            assert error["MESSAGE_PRIMARY"] == b"canceling statement due to statement timeout"
            assert app.count("a = 0") == 5000


def test_a_conflict_with_recovery_cancels_only_the_statement(start):
    primary = start(PRELOADED | {"max_standby_streaming_delay": "0"})
    primary.run(
        COSTLY,
        "ANALYZE twins",
        "SELECT code_train('twins')",
        """CREATE FUNCTION slow() RETURNS int STABLE LANGUAGE plpgsql
           AS $$ BEGIN PERFORM pg_sleep(60); RETURN 1; END $$""",
    )
    # Each spelling gets its own allowance, so the conflict arrives while one is being tried.
    tries = " UNION ALL ".join(
        f"(SELECT FROM twins WHERE a = 0 AND {BACKTRACKS.replace('word', spelling)} OFFSET 0)"
        for spelling in (f"{'reverse(reverse(' * n}word{'))' * n}" for n in range(45))
    )
    with standby_of(primary) as (standby, catch_up):
        for query in ["SELECT FROM twins WHERE a = slow()", f"SELECT FROM ({tries}) u, slow()"]:
            catch_up()
            app = standby.connect()
            with in_background(app, query) as running:
                locks = "SELECT FROM pg_locks WHERE pid = %s AND relation = 'twins'::regclass"
                wait_until(lambda app=app, locks=locks: standby.rows(locks, app.pid))
                primary.run("BEGIN", "LOCK twins", "SELECT pg_switch_wal()", "COMMIT")
                assert running.exception().diag.severity == "ERROR"
                assert isinstance(running.exception(), psycopg.errors.SerializationFailure)
