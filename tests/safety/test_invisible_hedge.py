"""Nothing but EXPLAIN shows that a hedge has run a plan in vain."""

import psycopg
import pytest

from support import in_background, wait_until
from support.hedges import forced, hedges, run_hedges
from support.shop import find
from work import settings

# The rows of kind 0 are the last 50 by id, and lie on disk in another order.
JOBS = """
    CREATE TABLE jobs AS
    SELECT i AS id, CASE WHEN i > 4950 THEN 0 ELSE 1 + i % 3 END AS kind, i / 25 AS day,
           repeat('x', 100) AS body
    FROM generate_series(1, 5000) AS i ORDER BY hashint4(i);
    ALTER TABLE jobs ADD PRIMARY KEY (id);
    CREATE INDEX jobs_by_kind ON jobs (kind); CREATE INDEX ON jobs (day);
    ANALYZE jobs; SELECT code_train('jobs')"""
LAST = "SELECT id FROM jobs WHERE kind = (SELECT 0) ORDER BY id"
PAGE = f"{LAST} LIMIT 5"
FIRST_FIVE = [(id,) for id in range(4951, 4956)]
# With these the rival wins, and the walk.
BUDGETS = [1, 10**6]


@pytest.fixture
def db(empty_database):
    # PostgreSQL 18 would remove the joins of jobs with itself.
    empty_database.run(
        JOBS,
        "SELECT set_config(name, 'off', false) FROM pg_settings WHERE name ~ 'self_join_elim'",
    )
    return empty_database


@pytest.mark.parametrize(
    "query",
    [
        PAGE.replace("SELECT id", "SELECT id, nextval('calls')"),
        PAGE.replace("ORDER", "AND nextval('calls') > 0 ORDER"),
        PAGE.replace("ORDER", "AND (SELECT nextval('calls') + id) > 0 ORDER"),
        PAGE.replace(
            "ORDER", "AND EXISTS (SELECT FROM jobs j WHERE j.id = jobs.id FOR SHARE) ORDER"
        ),
        PAGE.replace("FROM jobs", "FROM (SELECT * FROM jobs ORDER BY id FOR UPDATE) s"),
        "WITH c AS MATERIALIZED (SELECT * FROM (TABLE jobs FOR UPDATE) s) "
        + PAGE.replace("FROM jobs", "FROM jobs JOIN c USING (id, kind)"),
        PAGE.replace("FROM jobs", "FROM jobs TABLESAMPLE BERNOULLI (90)"),
        # Each plan would have a hash table of the one subplan's rows, which change.
        f"""WITH RECURSIVE r (n) AS (SELECT 0 UNION ALL (WITH c AS MATERIALIZED (TABLE r)
            SELECT id FROM c, ({PAGE.replace("ORDER", "AND id NOT IN (TABLE c) ORDER")}) s))
            TABLE r""",
        f"WITH RECURSIVE r (n) AS (SELECT 0 UNION ALL ({PAGE.replace('jobs', 'jobs, r')})) TABLE r",
    ],
    ids=["target", "filter", "subplan", "locks", "subquery", "cte", "sample", "hash", "recursion"],
)
def test_what_cannot_be_repeated_is_not_hedged(db, query):
    db.run("CREATE SEQUENCE calls", "SET code.debug_hedge_budget = 1")
    assert hedges(db.plan(PAGE)) and not hedges(db.plan(query))


def test_a_volatile_function_above_a_hedge_is_called_once_for_each_row(db):
    db.run("CREATE SEQUENCE calls", "SET code.debug_hedge_budget = 1")
    assert run_hedges(db, f"SELECT nextval('calls') FROM ({PAGE}) s")
    assert db.value("SELECT currval('calls')") == 5


@pytest.mark.parametrize("budget", BUDGETS)
def test_only_the_rows_that_are_given_are_locked(db, budget):
    workers = [db.connect() for _ in range(3)]
    for number, worker in enumerate(workers):
        worker.run(f"SET code.debug_hedge_budget = {budget}", "BEGIN")
        assert hedges(worker.plan(f"{PAGE} FOR UPDATE SKIP LOCKED"))
        taken = worker.rows(f"{PAGE} FOR UPDATE SKIP LOCKED")
        assert taken == [(id + 5 * number,) for (id,) in FIRST_FIVE]
    assert db.value("SELECT count(*) FROM (SELECT FROM jobs FOR UPDATE SKIP LOCKED) s") == 4985


@pytest.mark.parametrize("budget", BUDGETS)
def test_a_row_that_was_updated_meanwhile_is_checked_again(db, budget):
    waiter, watcher = db.connect(), db.connect()
    waiter.run(f"SET code.debug_hedge_budget = {budget}")
    locking = f"{PAGE.replace('SELECT id', 'SELECT id, body')} FOR UPDATE"
    assert hedges(waiter.plan(locking))
    db.run(
        "BEGIN",
        "UPDATE jobs SET kind = 1 WHERE id IN (4951, 4953)",
        "UPDATE jobs SET body = 'new' WHERE id IN (4952, 4954)",
    )
    with in_background(waiter, f"CREATE TABLE taken AS {locking}") as taking:
        wait_until(lambda: watcher.value("SELECT pg_blocking_pids(%s)", waiter.pid))
        db.run("COMMIT")
        taking.result()
    taken = db.rows("SELECT id, body = 'new' FROM taken ORDER BY id")
    assert taken == [(id, id < 4955) for id in [4952, 4954, 4955, 4956, 4957]]


def test_tied_rows_all_come_from_one_plan(db):
    query = "SELECT id FROM jobs WHERE kind = (SELECT 0) ORDER BY day LIMIT 12"
    results = set()
    # The walk finds its rows between the last few of these.
    for budget in [1, *range(9700, 10100, 4), 10**6]:
        with forced(db, budget):
            results.add(tuple(db.rows(query)))
    alone = set()
    for method in ["sort", "indexscan"]:
        with settings(db, f"code.enable = off; SET enable_{method} = off"):
            alone.add(tuple(db.rows(query)))
    assert results == alone and len(alone) == 2


def test_a_rescan_with_the_same_values_gives_the_same_rows(db):
    """Otherwise this would update more than twelve rows."""
    db.run("SET enable_material = off; SET enable_hashjoin = off; SET enable_mergejoin = off")
    tied = "SELECT id FROM jobs WHERE kind = (SELECT 0) ORDER BY day LIMIT 12"
    query = f"SELECT n, array_agg(id) FROM generate_series(1, 20) n LEFT JOIN ({tied}) s ON id > n"
    with forced(db, 10**6):
        (hedge,) = run_hedges(db, f"{query} GROUP BY n")
        assert hedge["Actual Loops"] == 20
        assert hedge["First Plan Wins"] + hedge["Second Plan Wins"] == 1
        assert len({tuple(ids) for _, ids in db.rows(f"{query} GROUP BY n")}) == 1


def test_copies_of_a_subquery_break_ties_alike(db):
    """Core copies it into the filter and into the result. Each owner's rows all tie."""
    db.run(
        """CREATE TABLE notes AS SELECT i AS id, abs(hashint4(i)) % 100 AS owner, 1 AS rank
           FROM generate_series(1, 20000) AS i;
           CREATE INDEX ON notes (owner); CREATE INDEX ON notes (rank);
           ANALYZE notes; SELECT code_train('notes')"""
    )
    query = """SELECT * FROM (SELECT abs(hashint4(n)) % 100 AS o FROM generate_series(1, 2000) n) r,
               LATERAL (SELECT (SELECT id FROM notes WHERE owner = o ORDER BY rank DESC LIMIT 1)) s
               WHERE id > 10000"""
    for budget in [0, 1]:
        with forced(db, budget):
            assert len(hedges(db.plan(query))) == 2
            rows = set(db.rows(query))
        assert all(id > 10000 for _, id in rows) and len(rows) == len(dict(rows))
    assert all(hedge["First Plan Wins"] > 0 for hedge in run_hedges(db, query))


# In each, the two plans share something that changes from run to run.
SHARING = {
    "cte": """
        SELECT (WITH c AS MATERIALIZED (SELECT g, n FROM generate_series(2, 9) AS g)
                SELECT n FROM (SELECT c.n FROM runs JOIN c ON g = b % 10 WHERE a = wanted
                               ORDER BY id LIMIT 1) s)
        FROM (VALUES (1, 1), (2, 2), (3, 2)) AS v (n, wanted)""",
    "lateral": """
        SELECT s.id, s.echo, length(s.wide) FROM (
            SELECT id, l.* FROM runs, LATERAL (
                SELECT g, id + 0 * g AS echo, repeat(g::text, 2000) AS wide
                FROM generate_series(1, 20) AS g OFFSET 0) l
            WHERE a = 1 ORDER BY id LIMIT 500) s
        JOIN runs other ON other.id = s.id WHERE other.b > 5 AND g > 15 ORDER BY s.id LIMIT 5""",
}


@pytest.mark.parametrize("name", SHARING)
def test_neither_plan_sees_what_was_meant_for_the_other(db, name):
    db.run(
        """CREATE TABLE runs AS SELECT i AS id, i % 100 AS b, repeat('x', 100) AS body,
               CASE WHEN i <= 50 THEN 1 WHEN i <= 500 THEN 0 WHEN i > 19990 THEN 2
                    ELSE 3 + i % 200 END AS a
           FROM generate_series(1, 20000) AS i;
           ALTER TABLE runs ADD PRIMARY KEY (id); CREATE INDEX ON runs (a);
           ANALYZE runs; SELECT code_train('runs')""",
        "SET work_mem = '64kB'; SET jit = off",
    )
    with db.stock():
        expected = db.rows(SHARING[name])
    for budget in [1, 10, 30, 100, 300, 1000]:
        with forced(db, budget):
            assert db.rows(SHARING[name]) == expected, budget


def test_a_costly_column_is_computed_only_for_the_rows_that_are_read(db):
    db.run(
        """CREATE FUNCTION costly(int) RETURNS int STABLE LANGUAGE plpgsql
           AS 'BEGIN RETURN 1 / ($1 - 4953); END'""",
        "SET code.debug_hedge_budget = 1",
    )
    page = PAGE.replace("SELECT id", "SELECT costly(id)")
    assert hedges(db.plan(page))
    assert db.rows(f"WITH page AS MATERIALIZED ({page}) TABLE page LIMIT 1") == [(0,)]


def test_a_search_for_the_nearest_has_a_rival_that_does_not_order(db):
    db.run(
        """CREATE TABLE spots AS
           SELECT i % 50 AS a, point(hashint4(i) % 1000, hashint4(-i) % 1000) AS p
           FROM generate_series(1, 20000) AS i;
           CREATE INDEX ON spots USING gist (p); ANALYZE spots; SELECT code_train('spots')""",
        "CREATE TABLE fifty AS SELECT generate_series(0, 49) AS a; ANALYZE fifty",
        "SET code.debug_hedge_budget = 1",
    )
    query = """SELECT p::text FROM spots JOIN fifty USING (a) WHERE p <@ box '(0, 0), (300, 300)'
               ORDER BY p <-> point '(5.1, 5.7)' LIMIT 5"""
    with db.stock():
        expected = db.rows(query)
    assert run_hedges(db, query) and db.rows(query) == expected


def test_explain_names_the_field_of_a_record(db):
    query = """SELECT (s.r).f1 FROM jobs,
               (SELECT g, ROW(g, g) AS r FROM generate_series(1, 3) AS g OFFSET 0) s
               WHERE g = day AND kind = (SELECT 1) ORDER BY id LIMIT 1"""
    with forced(db, 1):
        assert "((s.r).f1)" in db.explain(query, "VERBOSE")["Plan"]["Output"]


JOINED = """SELECT j.id FROM jobs j JOIN jobs other USING (id) WHERE j.kind = (SELECT 0)
            ORDER BY id LIMIT 5"""


@pytest.mark.parametrize("budget", BUDGETS)
@pytest.mark.parametrize("kind", ["CURSOR", "SCROLL CURSOR", "SCROLL CURSOR WITH HOLD"])
def test_a_cursor_goes_both_ways(db, kind, budget):
    declaration = f"DECLARE page {kind} FOR {JOINED}"
    db.run(f"SET code.debug_hedge_budget = {budget}")
    assert hedges(db.plan(declaration))
    db.run("BEGIN", declaration)
    assert db.rows("FETCH 3 FROM page") == FIRST_FIVE[:3]
    if "HOLD" in kind:
        db.run("COMMIT")
    assert db.rows("FETCH BACKWARD 2 FROM page") == FIRST_FIVE[1::-1]
    assert db.rows("FETCH LAST FROM page") == FIRST_FIVE[-1:]
    db.run("MOVE ABSOLUTE 0 IN page")
    assert db.rows("FETCH ALL FROM page") == FIRST_FIVE


@pytest.mark.parametrize("lock", ["", "FOR UPDATE"])
def test_a_cursors_row_can_be_updated(db, lock):
    query = f"SELECT id FROM jobs WHERE kind <> (SELECT 0) ORDER BY id LIMIT 5 {lock}"
    db.run("SET code.debug_hedge_budget = 1", "BEGIN", f"DECLARE page CURSOR FOR {query}")
    db.run("MOVE 2 IN page")
    assert db.rows("UPDATE jobs SET body = '' WHERE CURRENT OF page RETURNING id") == [(2,)]


def test_an_open_cursor_holds_the_index_of_its_second_plan(db):
    db.run("SET code.debug_hedge_budget = 1", "BEGIN", f"DECLARE page CURSOR FOR {PAGE} FOR UPDATE")
    with pytest.raises(psycopg.errors.ObjectInUse):
        db.run("DROP INDEX jobs_by_kind")


def test_an_error_in_either_plan_reaches_the_client_whole(db):
    db.run(
        """CREATE FUNCTION checked(id int, bad int) RETURNS bool STABLE LANGUAGE plpgsql AS $$
           BEGIN
               IF id = bad THEN RAISE 'bad' USING ERRCODE = 'P0042', COLUMN = 'id'; END IF;
               RETURN true;
           END $$"""
    )
    query = PAGE.replace("ORDER", "AND checked(id, 4953) ORDER")
    with db.stock():
        expected = db.error(query)
    for budget in BUDGETS:
        with forced(db, budget):
            assert hedges(db.plan(query))
            assert db.error(query) == expected
            assert db.rows(PAGE) == FIRST_FIVE


def test_a_race_can_be_cancelled(db):
    victim = db.connect()
    endless = f"""SELECT count(*) FROM generate_series(1, 9999) AS a, generate_series(1, 9999) b,
                  LATERAL ({PAGE.replace("(SELECT 0)", "(a + b) % 4")}) s"""
    victim.run("SET jit = off")
    assert hedges(victim.plan(endless))
    victim.run("SET statement_timeout = 200")
    with pytest.raises(psycopg.errors.QueryCanceled):
        victim.run(endless)
    victim.run("RESET statement_timeout")
    assert victim.rows(PAGE) == FIRST_FIVE


@pytest.mark.parametrize("budget", BUDGETS)
def test_neither_plan_shows_a_hidden_row_to_a_function(db, budget):
    db.run(
        "BEGIN",
        """CREATE ROLE snoop; GRANT SELECT ON jobs TO snoop;
           ALTER TABLE jobs ENABLE ROW LEVEL SECURITY; CREATE POLICY odd ON jobs USING (id % 2 = 1);
           CREATE FUNCTION peek(int) RETURNS bool STABLE COST 0.001 LANGUAGE plpgsql
           AS $$ BEGIN RAISE NOTICE '%', $1; RETURN true; END $$""",
        f"SET ROLE snoop; SET code.debug_hedge_budget = {budget}",
    )
    query = PAGE.replace("ORDER", "AND peek(id) ORDER")
    assert hedges(db.plan(query))
    assert db.rows(query) == [(id,) for id in range(4951, 4960, 2)]
    assert {int(text) % 2 for _, text, _ in db.notices} == {1}


@pytest.mark.parametrize("budget", BUDGETS)
def test_a_serializable_anomaly_is_still_caught(db, budget):
    first, second = db.connect(), db.connect()
    for client in [first, second]:
        client.run(f"SET code.debug_hedge_budget = {budget}", "BEGIN ISOLATION LEVEL SERIALIZABLE")
        assert run_hedges(client, PAGE)
    first.run("INSERT INTO jobs VALUES (-1, 0)")
    with pytest.raises(psycopg.errors.SerializationFailure):
        second.run("INSERT INTO jobs VALUES (-2, 0)")
        first.run("COMMIT")
        second.run("COMMIT")


def test_compiled_plans_can_be_stopped(db):
    if not db.value("SELECT pg_jit_available()"):
        pytest.skip("this server has no JIT")
    db.run("SET jit_above_cost = 0; SET code.debug_hedge_budget = 1")
    explained = db.explain(PAGE, "ANALYZE")
    assert (
        explained["JIT"]["Functions"] > 0 and hedges(explained["Plan"])[0]["Second Plan Work"] > 0
    )
    assert db.rows(PAGE) == FIRST_FIVE


def memory_of_cursor(db, query, rows):
    db.run("SET jit = off", "BEGIN", f"DECLARE held NO SCROLL CURSOR FOR {query}")
    db.run(f"MOVE {rows} IN held")
    used = db.value("SELECT sum(used_bytes) FROM pg_backend_memory_contexts")
    db.run("ROLLBACK")
    return used


def test_the_rows_that_are_held_back_fit_in_work_mem(db):
    """All of them would take 20 MB."""
    query = """SELECT repeat(j.body, 40) FROM jobs j JOIN jobs other USING (id)
               WHERE j.kind <> (SELECT 0) ORDER BY id LIMIT 5000"""
    db.run("SET work_mem = '256kB'; SET code.debug_hedge_budget = 1000000")
    assert hedges(db.plan(f"DECLARE held CURSOR FOR {query}"))
    with db.stock():
        memory_of_cursor(db, query, 1)
        stock = memory_of_cursor(db, query, 1)
    assert memory_of_cursor(db, query, 1) < stock + 1_000_000
    assert db.value(f"SELECT count(*) FROM ({query}) s") == 4950


@pytest.mark.parametrize(
    "page",
    [
        "SELECT id FROM jobs WHERE kind = n % 4 ORDER BY id LIMIT 2",
        "SELECT day FROM jobs WHERE kind = n % 4 GROUP BY 1 HAVING sum(id) > 0 ORDER BY 1 LIMIT 2",
        "SELECT id FROM jobs WHERE kind = n % 4 ORDER BY day, body LIMIT 2",
    ],
    ids=["sort", "groups", "incremental sort"],
)
def test_abandoned_plans_leave_no_memory_behind(db, page):
    query = f"SELECT ARRAY({page}) FROM generate_series(1, 3000) AS n"
    assert hedges(db.plan(f"DECLARE held CURSOR FOR {query}"))
    memory_of_cursor(db, query, 8)
    assert memory_of_cursor(db, query, 2400) < memory_of_cursor(db, query, 400) + 20_000


def test_a_hash_aggregate_is_not_abandoned_while_it_writes_files(db):
    db.run(
        """CREATE TABLE counts AS SELECT i AS k, i % 4 AS a FROM generate_series(1, 8000) AS i;
           CREATE INDEX ON counts (k); CREATE INDEX ON counts (a);
           ANALYZE counts; SELECT code_train('counts')""",
        """CREATE FUNCTION used(int) RETURNS numeric STABLE LANGUAGE plpgsql
           AS 'BEGIN RETURN (SELECT sum(used_bytes) FROM pg_backend_memory_contexts); END'""",
        "SET code.debug_hedge_budget = 10; SET jit = off; SET hash_mem_multiplier = 1",
        """PREPARE q AS SELECT CASE WHEN n % 30 = 0 THEN used(n) END,
               (SELECT k FROM counts WHERE a = n % 4 GROUP BY k HAVING sum(k) > 900 LIMIT 1)
           FROM generate_series(1, 90) AS n""",
    )
    assert find(db.plan("EXECUTE q"), Strategy="Hashed")
    db.run("SET work_mem = '64kB'")
    first, _, last = (used for used, _ in db.rows("EXECUTE q") if used)
    assert last < first + 100_000
