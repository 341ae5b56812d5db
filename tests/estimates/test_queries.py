"""Whole queries in code_estimate, code_explain and code_compare, and code_evaluate's joins."""

import re

import psycopg
import pytest
from psycopg import errors
from psycopg.rows import namedtuple_row

from support import nodes, shop
from support.shop import GOLD, JOINED, planned, stock
from work import STEADY

QUERY = f"SELECT FROM {GOLD}"
# The last batch, which PostgreSQL walks the whole index for.
PAGE = "SELECT * FROM events WHERE batch = 19 ORDER BY id LIMIT 1"
CALLS = ["code_estimate(%s)", "code_explain(%s)", "code_compare(ARRAY[%s], true)"]


def create_tables(db):
    shop.create_all(db)
    db.run(
        f"""CREATE TABLE events AS SELECT i AS id, i / 1000 AS batch
            FROM generate_series(0, 19999) AS i;
            CREATE INDEX ON events (id); CREATE INDEX ON events (batch);
            CREATE TABLE plain AS SELECT id FROM customers; CREATE SEQUENCE counter;
            CREATE FUNCTION wipe() RETURNS int LANGUAGE sql AS 'DELETE FROM plain RETURNING id';
            CREATE FUNCTION hidden() RETURNS SETOF customers STABLE LANGUAGE sql
                AS $$ SELECT * FROM customers WHERE tier = 'gold' AND region_id = 1 $$;
            CREATE FUNCTION inner_steps() RETURNS bigint IMMUTABLE LANGUAGE plpgsql
                AS $f$ BEGIN RETURN (SELECT count(*) FROM code_explain($${PAGE}$$)); END $f$;
            CREATE ROLE queries_reader; GRANT SELECT ON orders TO queries_reader""",
        "VACUUM ANALYZE events, plain",
        "SELECT code_train('events')",
    )


@pytest.fixture
def db(shared_database):
    db = shared_database(create_tables)
    db.run(f"SET {STEADY}")
    return db


def records(db, query, *parameters):
    return db.connection.cursor(row_factory=namedtuple_row).execute(query, parameters).fetchall()


def steps(db, query):
    return db.rows("SELECT kind, relations, estimator, rows FROM code_explain(%s)", query)


def compare(db, *queries, run=True):
    return records(db, "SELECT * FROM code_compare(%s, %s)", list(queries), run)


@pytest.mark.parametrize(
    "query",
    [
        QUERY,
        f"{QUERY}; -- a comment",
        f"{QUERY} LIMIT 7",
        f"{QUERY} FOR UPDATE",
        f"{QUERY} UNION ALL {QUERY}",
        f"WITH w AS MATERIALIZED ({QUERY}) TABLE w",
        f"SELECT c.id FROM {GOLD} GROUP BY 1",
        f"SELECT count(*) FROM {GOLD}",
        "SELECT max(id) FROM orders WHERE size = 'large'",
        "VALUES (1), (2)",
        "TABLE plain",
        "SELECT FROM orders WHERE false",
    ],
)
def test_an_estimate_is_the_plans_and_the_true_count(db, query):
    estimate = db.value("SELECT code_estimate(%s)", query)
    assert estimate == db.plan(query)["Plan Rows"] == steps(db, query)[-1][3]
    assert estimate == pytest.approx(len(db.rows(query)), rel=0.1)


def test_an_estimate_is_a_preview_while_the_models_are_off(db):
    expected = planned(db)
    db.run("SET code.enable = off")
    assert db.value("SELECT code_estimate(%s)", QUERY) == expected
    note = db.value("SELECT note FROM code_explain(%s) WHERE kind = 'result'", QUERY)
    assert "code.enable is off" in note


def test_an_estimate_follows_enable_joins(db):
    db.run("SET code.enable_joins = off")
    assert db.value("SELECT code_estimate(%s)", QUERY) == stock(db)


@pytest.mark.parametrize("call", [*CALLS[:2], "code_compare(ARRAY[%s])"])
def test_a_query_is_not_run(db, call):
    db.rows(
        f"SELECT * FROM {call}", f"SELECT wipe(), nextval('counter'), 1 / (c.id - 1) FROM {GOLD}"
    )
    assert db.count("true", "plain") == 2000 and not db.value("SELECT is_called FROM counter")


@pytest.mark.parametrize(
    "text",
    [
        "",
        ";",
        "SELECT 1; DELETE FROM plain",
        "SELECT FROM",
        "TABLE missing",
        "SELECT $1 + $2",
        "SELECT $99999999",
        "EXECUTE missing",
        "DROP TABLE plain",
        "COMMIT",
        "EXPLAIN ANALYZE DELETE FROM plain",
        "ANALYZE DELETE FROM plain",
        "SELECT * INTO copied FROM plain",
        "CREATE TABLE copied AS TABLE plain",
        "DECLARE c CURSOR FOR TABLE plain",
    ],
    ids=lambda text: text[:30],
)
def test_other_text_is_refused(db, text):
    refused, after = compare(db, text, PAGE)
    assert refused.code_plan is None and after.code_plan
    for call in CALLS[:2]:
        with pytest.raises(psycopg.DatabaseError) as caught:
            db.rows(f"SELECT * FROM {call}", text)
        assert caught.value.diag.message_primary == refused.note
        assert not isinstance(caught.value, psycopg.InternalError)
    assert db.count("true", "plain") == 2000 and db.value("SELECT to_regclass('copied')") is None


@pytest.mark.parametrize(
    "text", ["DELETE FROM plain", "WITH d AS (DELETE FROM plain RETURNING id) TABLE d"]
)
def test_a_write_has_no_estimate(db, text):
    with pytest.raises(errors.InvalidParameterValue, match="is not a SELECT"):
        db.rows("SELECT code_estimate(%s)", text)


@pytest.mark.parametrize(
    "write",
    [
        "UPDATE events SET id = 0 WHERE {}",
        "DELETE FROM events WHERE {}",
        "INSERT INTO plain SELECT id FROM events WHERE {}",
        """MERGE INTO events USING (VALUES (0)) AS v (zero) ON {}
           WHEN MATCHED THEN UPDATE SET id = zero""",
    ],
)
def test_explain_takes_a_write(db, write):
    found = steps(db, write.format("batch = 19 AND id >= 19000"))
    assert ("scan", "events", "code", 1000) in found and found[-1][3] == 1000
    assert db.count("xmax = 0", "events") == 20000 and db.count("true", "plain") == 2000


def test_explain_takes_parameters(db):
    query = "SELECT FROM events WHERE batch = $1 AND id >= $2"
    result = records(db, "SELECT * FROM code_explain(%s)", query)[-1]
    batch, least = re.fullmatch(r".*ordinary values \('(.*)', '(.*)'\)", result.note).groups()
    truth = db.count(f"batch = {batch} AND id >= {least}", "events")
    assert result.rows == pytest.approx(max(truth, 1), rel=0.1)
    db.run(f"PREPARE few AS {query}")
    assert steps(db, "EXECUTE few(19, 19000 + 500)")[0] == (
        "scan",
        "events",
        "code",
        pytest.approx(500, rel=0.1),
    )


def test_null_gives_nothing(db):
    assert db.value("SELECT code_estimate(NULL::text)") is None
    assert db.rows("SELECT * FROM code_explain(NULL::text)") == []
    assert db.rows("SELECT * FROM code_compare('{}')") == []
    for arguments in ["NULL", "'{NULL}'", "'{SELECT 1}', NULL"]:
        with pytest.raises(psycopg.DataError):
            db.run(f"SELECT * FROM code_compare({arguments})")


def test_explain_says_who_estimated_each_step(db):
    source = f"{JOINED} LEFT JOIN plain p ON p.id = o.id WHERE c.tier = 'gold'"
    db.run("SET join_collapse_limit = 1")
    assert steps(db, f"SELECT FROM {source}") == [
        ("scan", "c", "code", 40),
        ("scan", "o", "code", 12000),
        ("scan", "p", "postgres", 2000),
        ("join", "c, o", "code", planned(db)),
        ("join", "c, o, p", "postgres", planned(db, source)),
        ("result", None, None, planned(db, source)),
    ]


@pytest.mark.parametrize(
    "source",
    [
        "customers WHERE id = 7 AND tier = 'plain'",
        f"{JOINED} JOIN lines l ON l.order_id = o.id JOIN products p ON p.id = l.product_id",
        f"{JOINED} LEFT JOIN reviews r ON r.customer_id = c.id WHERE size = 'large' AND stars = 5",
        f"{GOLD} AND EXISTS (SELECT FROM lines WHERE order_id = o.id AND n = 5)",
    ],
)
def test_explain_shows_the_rows_and_the_joins_of_the_plan(db, source):
    db.run("SET enable_nestloop = off")
    query = f"SELECT FROM {source}"
    plan, found = list(nodes(db.plan(query))), steps(db, query)
    scans = {node["Alias"]: node["Plan Rows"] for node in plan if "Alias" in node}
    joins = [node["Plan Rows"] for node in plan if "Join Type" in node]
    assert {alias: rows for kind, alias, _, rows in found if kind == "scan"} == scans
    assert sorted(rows for kind, _, _, rows in found if kind == "join") == sorted(joins)


def test_explain_shows_each_of_several_equal_partitions(empty_database):
    db = empty_database
    db.run(
        "CREATE TABLE parts (part int, a int) PARTITION BY LIST (part)",
        *(f"CREATE TABLE part_{n} PARTITION OF parts FOR VALUES IN ({n})" for n in range(3)),
        "INSERT INTO parts SELECT i % 3, i % 10 FROM generate_series(1, 3000) AS i",
        "SELECT code_train('parts')",
    )
    assert [step[3] for step in steps(db, "SELECT FROM parts WHERE a = 1")] == [100, 100, 100, 300]


def test_explain_says_that_a_lookup_gets_no_estimate(db):
    [scan, _] = records(db, "SELECT * FROM code_explain('SELECT FROM orders WHERE id = 7')")
    assert scan.estimator == "postgres" and "no estimate is needed" in scan.note


def test_explain_gives_reasons(db):
    query = f"SELECT c.region_id FROM {GOLD} AND random() < 0.5 AND o.id::text < o.size GROUP BY 1"
    found = records(db, "SELECT * FROM code_explain(%s)", query)
    assert [step.step for step in found] == list(range(1, len(found) + 1))
    notes = {(step.kind, step.relations): step.note for step in found}
    assert "tier = 'gold'" in notes["scan", "c"] and "by the model" in notes["scan", "c"]
    assert "left to PostgreSQL" in notes["scan", "o"]
    assert "link" in notes["join", "c, o"]
    assert [step.rows for step in found if step.kind == "groups"] == [1]


def test_explain_covers_subqueries(db):
    query = f"SELECT (SELECT count(*) FROM {GOLD}), (SELECT id FROM ({PAGE}) AS page)"
    found = steps(db, query)
    assert ("join", "c, o", "code", planned(db)) in found
    assert ("scan", "events", "code", 1000) in found
    assert ("limit", "events", "code", pytest.approx(19000, rel=0.05)) in found


def test_the_functions_nest(db):
    assert steps(db, f"SELECT inner_steps() FROM {GOLD}") == steps(db, QUERY)


def test_an_error_in_planning_leaves_no_trace(db):
    expected = steps(db, QUERY)
    with pytest.raises(errors.DivisionByZero):
        steps(db, f"SELECT (SELECT 1 FROM {GOLD}), (SELECT 1 / 0 FROM orders) FROM {GOLD}")
    assert steps(db, QUERY) == expected


def test_compare_shows_both_plans(db):
    def explained(query):
        return "\n".join(line for (line,) in db.rows(f"EXPLAIN {query}"))

    page, lookup = compare(db, PAGE, "SELECT * FROM orders WHERE id = 1", run=False)
    assert (page.query, page.plan_differs, lookup.plan_differs) == (PAGE, True, False)
    assert page.code_plan == explained(PAGE)
    with db.stock():
        assert page.postgres_plan == explained(PAGE)
    assert page[4:] == (None,) * 9


def test_other_row_counts_are_not_another_plan(db):
    (row,) = compare(db, "SELECT FROM customers WHERE tier = 'gold' AND region_id = 1", run=False)
    assert not row.plan_differs and row.postgres_plan != row.code_plan


@pytest.mark.parametrize("setting", ["on", "off"])
def test_compare_measures_both_plans_whatever_the_setting(db, setting):
    db.run(f"SET code.enable = {setting}")
    (row,) = compare(db, PAGE)
    assert row.postgres_buffers > 100 and 0 < row.code_buffers < 20
    assert row.postgres_ms > 0 and row.code_ms > 0 and row.note is None
    assert db.value("SHOW code.enable") == setting


@pytest.mark.parametrize(
    "query",
    [
        "DELETE FROM plain",
        "UPDATE plain SET id = 0",
        "INSERT INTO plain VALUES (0)",
        "WITH d AS (DELETE FROM plain RETURNING id) TABLE d",
        "SELECT * FROM plain FOR UPDATE",
        "SELECT * FROM (SELECT * FROM plain FOR UPDATE) s",
        "SELECT wipe()",
        "SELECT nextval('counter')",
    ],
)
def test_compare_plans_a_write_but_does_not_run_it(db, query):
    row, after = compare(db, query, PAGE)
    assert row.code_plan and row.note and row.code_ms is None and after.code_ms
    assert db.count("id > 0 AND xmax = 0", "plain") == db.count("true", "plain") == 2000
    assert not db.value("SELECT is_called FROM counter")


def test_compare_goes_on_after_an_error_and_leaves_the_transaction_as_it_was(db):
    with db.connection.transaction(force_rollback=True):
        db.run("INSERT INTO plain VALUES (0)")
        changed = "SELECT set_config('work_mem', '1MB', false)"
        failed, _, last = compare(db, "SELECT 1 / id FROM plain", changed, PAGE)
        assert "division by zero" in failed.note and last.note is None
        assert db.value("SHOW work_mem") == "64MB"
        db.run("DELETE FROM plain")


def test_compare_obeys_a_timeout(db):
    db.run("SET statement_timeout = '100ms'")
    with pytest.raises(errors.QueryCanceled):
        compare(db, "SELECT pg_sleep(60)", "SELECT pg_sleep(60)")
    db.run("RESET statement_timeout")
    assert db.value("SHOW code.enable") == "on" and db.value("SHOW transaction_read_only") == "off"


def test_compare_runs_parallel_plans(db):
    db.run("RESET ALL; SET parallel_setup_cost = 0; SET min_parallel_table_scan_size = 0")
    (row,) = compare(db, f"SELECT count(*) FROM {GOLD}")
    assert "Gather" in row.code_plan and row.code_buffers > 0


@pytest.mark.parametrize(
    "query",
    [
        QUERY,
        "SELECT FROM orders WHERE customer_id = (SELECT id FROM customers WHERE tier = 'new')",
        "SELECT FROM orders WHERE EXISTS (SELECT FROM customers WHERE id = customer_id)",
        "WITH w AS MATERIALIZED (TABLE customers) SELECT FROM w",
        "SELECT FROM orders UNION ALL SELECT FROM customers",
        "SELECT FROM hidden()",
    ],
)
def test_a_query_takes_the_callers_privileges(db, query):
    db.run("SET ROLE queries_reader")
    for call in CALLS[:2]:
        with pytest.raises(errors.InsufficientPrivilege):
            db.rows(f"SELECT * FROM {call}", query)
    (row,) = compare(db, query)
    assert "permission denied" in row.note and row.code_plan is None


@pytest.mark.parametrize("call", CALLS)
def test_many_calls_hold_no_memory(db, call):
    def used_after(calls):
        query = f"SELECT c.region_id FROM {JOINED} WHERE c.id < 0 GROUP BY 1 LIMIT 1"
        for _ in range(calls):
            db.rows(f"SELECT * FROM {call}", query)
        return db.value("SELECT sum(used_bytes) FROM pg_backend_memory_contexts")

    used_after(1)
    before = used_after(10)
    assert used_after(100) < before + 5000


def evaluate(db, table, joins, queries=40):
    return records(
        db, "SELECT * FROM code_evaluate(%s, NULL, %s, joins => %s)", table, queries, joins
    )


@pytest.mark.parametrize(("table", "joins"), [("regions", 1), ("orders", 1), ("reviews", 2)])
def test_evaluate_scores_joins(db, table, joins):
    own, theirs = evaluate(db, table, joins)
    assert (own.estimator, theirs.estimator) == ("code", "postgres")
    assert own.evaluated == theirs.evaluated == 40
    assert 1 <= own.p50 < 1.2 and own.p95 < theirs.p95 and own.exact_pct > theirs.exact_pct


def test_evaluate_refuses_predicates_with_joins(db):
    with pytest.raises(errors.InvalidParameterValue):
        db.run("SELECT * FROM code_evaluate('orders', '{id = 1}', joins => 1)")
