"""code_compare on a real workload: texts with parameters, EXECUTE, failures and timeouts."""

import pytest
from psycopg import errors
from psycopg.rows import namedtuple_row

from support.guard import GAIN, LOSS
from work import work

# Tenant 0 has half the rows, 1 to 10 most of the rest, and each other one has five.
SKEWED = """
    CREATE TABLE tickets AS SELECT i AS id, t AS tenant, 'Tenant ' || t AS name,
           date '2020-01-01' + i / 100 AS day
    FROM generate_series(1, 10000) AS i, LATERAL (SELECT CASE
        WHEN i % 2 = 0 THEN 0 WHEN i < 9000 THEN 1 + i / 2 % 10 ELSE i / 10 END) AS l (t);
    CREATE VIEW named AS SELECT name AS title FROM tickets; ANALYZE tickets"""


def compare(db, *queries, run=True, timeout=None):
    cursor = db.connection.cursor(row_factory=namedtuple_row)
    arguments = list(queries), run, timeout
    return cursor.execute("SELECT * FROM code_compare(%s, %s, %s::interval)", arguments).fetchall()


def test_a_query_over_pg_stat_statements_finds_the_gain_and_the_loss(db):
    recent = "SELECT count(*) FROM events WHERE now() > now() - interval '1 day' AND id IN (1, 2)"
    dated = """SELECT extract(year FROM timestamp with time zone '2020-01-01'), DATE '2020-01-01'
               FROM alerts WHERE a = ANY ('{1}') LIMIT 1 OFFSET 2"""
    db.run("BEGIN", GAIN, recent, dated, "UPDATE alerts SET a = 1 WHERE b = 77", "COMMIT")
    db.run("PREPARE loss (int) AS " + LOSS.replace("a = 1", "a = $1"), "EXECUTE loss(1)")
    rows = db.rows(
        """SELECT query, plan_differs, postgres_work, code_work, note FROM code_compare(
               (SELECT array_agg(query) FROM pg_stat_statements WHERE toplevel), run => true)"""
    )

    def found(text):
        return next(row[1:] for row in rows if text in row[0])

    differs, postgres_work, code_work, note = found("ORDER BY id")
    assert differs and postgres_work > 10 * code_work and note is None
    assert found("JOIN events")[0] and found("interval $")[3] is found("extract($")[3] is None
    assert "writes" in found("UPDATE")[3] and "not one statement" in found("BEGIN")[3]


def test_work_is_what_explain_shows(db):
    (row,) = compare(db, LOSS)
    assert row.code_work == pytest.approx(work(db, LOSS)[0], rel=0.01)
    with db.stock():
        assert row.postgres_work == pytest.approx(work(db, LOSS)[0], rel=0.01)


@pytest.mark.parametrize(
    ("source", "counts"),
    [
        ("tickets WHERE tenant = $1", [5000, 450, 5]),
        ("tickets WHERE $2 = tenant AND name = $1", [5000, 450, 5]),
        ("tickets WHERE lower(name) = lower($1)", [5000, 450, 5]),
        ("tickets WHERE name LIKE $1", [5000, 450, 5]),
        ("tickets WHERE tenant IN ($1, $2)", [5450, 900, 10]),
        ("tickets WHERE name = ANY ($1)", [5900, 1350, 15]),
        ("named WHERE title = $1", [5000, 450, 5]),
        ("(SELECT tenant AS t FROM tickets OFFSET 0) s WHERE t = $1::bigint", [5000, 450, 5]),
        ("(WITH w AS (TABLE tickets) SELECT FROM w WHERE tenant = $1) s", [5000, 450, 5]),
        ("tickets a FULL JOIN tickets b USING (id) WHERE a.tenant = $1", [5000, 450, 5]),
        ("tickets t WHERE (SELECT t.tenant = $1)", [5000, 450, 5]),
        ("tickets WHERE id BETWEEN $1 AND $2", [9000, 1000, 10]),
        ("tickets WHERE $1 >= id", [9000, 1000, 10]),
        ("tickets WHERE (id, day) > ($1, $2)", [9000, 1000, 10]),
    ],
)
def test_common_ordinary_and_rare_values_are_drawn(db, source, counts):
    db.run(SKEWED)
    (row,) = compare(db, f"SELECT count(*) FROM {source}", run=False)
    db.run(f"PREPARE counted AS SELECT count(*) FROM {source}")
    lines = [line.partition(" values ") for line in row.draws.splitlines()]
    assert [name for name, _, _ in lines] == ["common", "ordinary", "rare"]
    found = [db.value(f"EXECUTE counted{rest.rpartition(': ')[0]}") for _, _, rest in lines]
    assert found == pytest.approx(counts, abs=1)


def test_a_loss_is_shown_before_a_greater_gain(db):
    db.run("CREATE TABLE sides AS SELECT least(i, 2) AS side FROM generate_series(1, 9) AS i")
    query = f"""SELECT CASE WHEN side = 2 THEN ({GAIN}) ELSE ({LOSS}) END
                FROM sides WHERE side = $1 LIMIT 1"""
    (row,) = compare(db, query)
    assert row.parameters == ["1"] and row.code_work > 3 * row.postgres_work


def test_no_value_is_drawn_that_the_user_may_not_see(db):
    db.run(
        SKEWED,
        "CREATE ROLE reader; GRANT SELECT ON tickets TO reader",
        "ALTER TABLE tickets ENABLE ROW LEVEL SECURITY",
        "CREATE POLICY own ON tickets USING (tenant = 7); SET ROLE reader",
    )
    own, denied = compare(
        db, "SELECT FROM tickets WHERE name = $1", "SELECT FROM named WHERE title = $1"
    )
    assert own.parameters == ["Tenant 7"] and own.draws.count("\n") == 0
    assert "permission denied" in denied.note and "Tenant" not in denied.draws


def test_execute_has_its_arguments_and_its_kind_of_plan(db):
    db.run(f"PREPARE page (int, text) AS {GAIN.replace('99', '$1')}")
    (row,) = compare(db, "EXECUTE page(100 - 1, NULL)")
    assert row.parameters == ["99", None] and row.postgres_work > 10 * row.code_work
    assert "batch = 99" in row.code_plan and row.draws is None
    db.run("SET plan_cache_mode = force_generic_plan")
    (row,) = compare(db, "EXECUTE page(99, '')")
    assert "batch = $1" in row.code_plan and row.note is None
    assert db.value("SELECT generic_plans + custom_plans FROM pg_prepared_statements") == 0


@pytest.mark.parametrize("arguments", ["", "(1, 2)", "('x')", "(now())", "(nextval('counter'))"])
def test_a_wrong_execute_gets_a_note(db, arguments):
    db.run("CREATE SEQUENCE counter; PREPARE one (int) AS SELECT $1")
    (row,) = compare(db, f"EXECUTE one{arguments}")
    assert row.note and row.code_plan is None and not db.value("SELECT is_called FROM counter")


def test_a_timeout_ends_one_run_and_the_others_go_on(db):
    db.run("""CREATE FUNCTION stall(id int) RETURNS int IMMUTABLE COST 1e-6 LANGUAGE plpgsql
              AS 'BEGIN PERFORM pg_sleep(600) WHERE id = 0; RETURN id; END'""")
    one_sided = f"{LOSS} AND (stall(id) IS NOT NULL OR batch >= 0)"
    queries = ["SELECT pg_sleep(600)", "SELECT stall(0)", one_sided, GAIN]
    both, planning, one, last = compare(db, *queries, timeout="2 s")
    assert both.note == "both plans reached the timeout" and planning.note == "it took too long"
    assert one.note == "the models' plan reached the timeout" and one.postgres_work > 20000
    assert last.note is None and last.code_work > 0


def test_a_lock_timeout_is_a_note_and_a_statement_timeout_an_error(db):
    holder = db.connect()
    with holder.connection.transaction():
        holder.run("LOCK alerts")
        db.run("SET lock_timeout = '10ms'")
        locked, last = compare(db, LOSS, GAIN)
        assert "lock timeout" in locked.note and last.note is None
        db.run("RESET lock_timeout; SET statement_timeout = '200ms'")
        with pytest.raises(errors.QueryCanceled, match="statement timeout"):
            compare(db, LOSS, timeout="1 h")
    db.run("RESET statement_timeout")


@pytest.mark.parametrize("timeout", ["0", "-1 s"])
def test_a_timeout_must_be_above_zero(db, timeout):
    with pytest.raises(errors.InvalidParameterValue):
        compare(db, GAIN, timeout=timeout)


@pytest.mark.parametrize("mode", ["observe", "prove"])
def test_the_inspecting_functions_use_the_models_under_any_guard(db, mode):
    db.run(f"SET code.guard = {mode}")
    assert compare(db, GAIN)[0].plan_differs
    evaluated = "SELECT max FROM code_evaluate('alerts', '{a = 1 AND b = 1}') ORDER BY estimator"
    assert db.rows(evaluated) == [(1,), (5,)]
    note = db.value("SELECT note FROM code_explain(%s) WHERE kind = 'result'", GAIN)
    assert f"code.guard is {mode}" in note


def test_a_call_that_no_rollback_undoes_is_planned_and_not_run(db):
    other = db.connect()
    locks, ends, harmless = compare(
        db,
        "SELECT pg_advisory_lock(1)",
        f"SELECT (SELECT pg_terminate_backend({other.pid}))",
        "SELECT random(), clock_timestamp()",
    )
    assert locks.code_plan and locks.note == "it is not run, because it calls pg_advisory_lock"
    assert "pg_terminate_backend" in ends.note and other.value("SELECT 1") == 1
    assert db.count("locktype = 'advisory'", "pg_locks") == 0 and harmless.code_work == 1
