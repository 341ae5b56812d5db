"""Estimates that pass through subqueries, CTEs, windows, set operations and lists of keys."""

import pytest

from client import q_error
from support.shop import assert_learned, assert_no_worse, counted, create_all, planned, stock

GOLD = "SELECT * FROM customers WHERE tier = 'gold'"
BUYERS = "SELECT customer_id AS id FROM orders WHERE size = 'large'"
PRAISERS = "SELECT customer_id AS id FROM reviews WHERE stars = 5"
BUSY = "SELECT customer_id AS id FROM orders GROUP BY 1 HAVING count(*) > 30"
PLACED = "JOIN orders o ON o.customer_id = s.id"
RANKED = "SELECT *, {}() OVER (PARTITION BY customer_id ORDER BY id) AS place FROM orders"

SHAPES = {
    "filter on a CTE": """(WITH s AS MATERIALIZED (TABLE customers)
                           SELECT FROM s WHERE tier = 'gold' AND region_id = 1) t""",
    "CTE joined": f"(WITH s AS MATERIALIZED ({GOLD}) SELECT FROM s {PLACED}) t",
    "CTE used twice": f"(WITH s AS ({GOLD}) SELECT FROM s JOIN s AS t USING (id) {PLACED}) u",
    "CTE grouped": """(WITH s AS MATERIALIZED (TABLE customers)
                       SELECT FROM s GROUP BY tier, region_id) t""",
    "two levels": f"(SELECT * FROM ({GOLD} OFFSET 0) inside OFFSET 0) s {PLACED}",
    "distinct": f"(SELECT DISTINCT id FROM ({BUYERS}) b) s {PLACED}",
    "distinct on": f"(SELECT DISTINCT ON (id) id FROM ({BUYERS}) b) s {PLACED}",
    "grouped": f"(SELECT id, count(*) FROM ({BUYERS}) b GROUP BY id) s {PLACED}",
    "limited": f"({GOLD} LIMIT 39) s {PLACED}",
    "having": f"({BUSY}) s",
    "having, joined": f"""({BUSY}) s JOIN customers USING (id) WHERE tier = 'gold'""",
    "count in a CTE": """(WITH s AS MATERIALIZED (SELECT count(*) FROM orders GROUP BY customer_id)
                          SELECT FROM s WHERE count > 30) t""",
    "first of each": f"({RANKED.format('row_number')}) s WHERE place = 1",
    "first few": f"({RANKED.format('rank')}) s WHERE place <= 3",
    "past the first": f"({RANKED.format('dense_rank')}) s WHERE place > 1",
    "latest joined back": f"""(SELECT customer_id AS id, max(id) FROM orders GROUP BY 1) s
                              {PLACED} AND o.id = s.max""",
    "groups by a parent's key": """(SELECT FROM customers c JOIN orders o ON o.customer_id = c.id
        JOIN reviews r ON r.customer_id = c.id WHERE stars = 5 GROUP BY c.id) s""",
    "union all": f"({BUYERS} UNION ALL {PRAISERS}) s JOIN customers USING (id) WHERE tier = 'gold'",
    "union": f"({BUYERS} UNION {PRAISERS}) s {PLACED}",
    "intersect": f"({BUYERS} INTERSECT {PRAISERS}) s",
    "except": f"(SELECT id FROM customers EXCEPT {BUYERS}) s {PLACED}",
    "values": f"(VALUES (1), (2), (3)) s (id) {PLACED}",
    "unnest": f"unnest('{{1, 2, 3}}'::int[]) s (id) {PLACED}",
    "array": f"orders WHERE customer_id = ANY (ARRAY(SELECT id FROM ({GOLD}) g))",
    "recursion": f"""(WITH RECURSIVE s AS (SELECT id FROM ({GOLD}) g UNION ALL
        SELECT c.id FROM s JOIN customers c ON c.referrer_id = s.id) TABLE s) t""",
}


def test_each_shape_is_estimated_and_can_be_switched_off(db):
    create_all(db)
    ours = {name: planned(db, source) for name, source in SHAPES.items()}
    db.run("SET code.enable_subqueries = off")
    misses = {}
    for name, source in SHAPES.items():
        truth = counted(db, source)
        without = stock(db, source) if "parent's key" in name else planned(db, source)
        if not q_error(ours[name], truth) <= 1.25 < q_error(without, truth):
            misses[name] = (ours[name], without, truth)
    assert not misses


@pytest.mark.parametrize("mode", ["force_custom_plan", "force_generic_plan"])
def test_a_bound_or_a_list_may_be_a_parameter(db, mode):
    create_all(db)
    db.run(
        f"SET plan_cache_mode = {mode}",
        "PREPARE busy AS SELECT FROM orders GROUP BY customer_id HAVING count(*) > $1",
        f"PREPARE listed AS SELECT FROM unnest($1::int[]) s (id) {PLACED}",
    )
    for call in ["busy(30)", "busy(NULL)", "listed('{1, 2}')", "listed(NULL)", "listed('{}')"]:
        rows, estimate = len(db.rows(f"EXECUTE {call}")), db.plan(f"EXECUTE {call}")["Plan Rows"]
        if rows and mode == "force_custom_plan":
            assert q_error(estimate, rows) < 1.25, call
    assert not db.warnings()


def test_planning_computes_no_call_in_a_list(db):
    create_all(db)
    db.run("CREATE FUNCTION fail() RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN RAISE; END'")
    assert planned(db, f"(VALUES (1), (fail())) s (id) {PLACED}") > 0


def test_a_barrier_or_a_missing_right_hides_the_model_as_for_a_table(db):
    create_all(db)
    db.run(
        "CREATE VIEW open AS SELECT * FROM customers OFFSET 0",
        "CREATE VIEW barred WITH (security_barrier) AS SELECT * FROM customers OFFSET 0",
        "CREATE ROLE visitor; GRANT SELECT ON open, barred TO visitor; SET ROLE visitor",
    )
    test = "WHERE tier ~ 'o.d' AND region_id = 1"
    assert_learned(db, f"open {test}")
    assert planned(db, f"barred {test}") == planned(db, f"barred {test.replace('o.d', 'x.x')}")


def test_explain_shows_the_subquery_and_its_steps(db):
    create_all(db)
    query = f"SELECT FROM {SHAPES['having, joined']}"
    steps = db.rows("SELECT relations, rows FROM code_explain(%s) WHERE kind = 'subquery'", query)
    groups = planned(db, SHAPES["having"])
    assert steps == [("orders", groups), ("s", groups)]


def test_long_unions_and_deep_chains_are_planned(db):
    create_all(db)
    union = " UNION ".join([BUYERS] * 1000)
    chain = ", ".join(f"c{n + 1} AS MATERIALIZED (TABLE c{n})" for n in range(1500))
    for query in [union, f"WITH c0 AS ({BUYERS}), {chain} TABLE c1500"]:
        assert db.value(f"EXPLAIN SELECT FROM ({query}) s {PLACED}")


MISLEADING = [
    "(SELECT dense_rank() OVER (ORDER BY size) FROM orders) s WHERE dense_rank <= 2",
    "(SELECT rank() OVER (PARTITION BY size ORDER BY size) FROM orders) s WHERE rank = 1",
    """(WITH s AS MATERIALIZED (SELECT customer_id, id + 1 FROM orders GROUP BY 1, 2)
        SELECT FROM s WHERE customer_id < 10) t""",
    """(SELECT count(*) FROM orders GROUP BY customer_id ORDER BY 1 DESC LIMIT 50) s
       WHERE count > 30""",
    """(SELECT * FROM (SELECT max(stars) FROM reviews GROUP BY customer_id) inside OFFSET 0) s
       WHERE max = 1""",
]


def test_shapes_that_would_mislead_are_no_worse_than_with_postgres(db):
    create_all(db)
    for source in MISLEADING:
        assert_no_worse(db, source)
