"""Distinct counts: groups, joins along no link, and values that are unknown at planning time."""

import pytest

from client import q_error
from support import nodes

# A city decides its region, zone and coast. ANALYZE reads every row of a table this small.
VISITS = """SELECT i AS id, i % 400 AS city, i % 400 / 10 AS region, i % 400 / 40 AS zone,
                   i % 400 < 80 AS coast, i % 400 < 40 AS port, i / 400 % 7 AS day,
                   CASE WHEN i % 400 >= 200 THEN i % 400 / 20 END AS district
            FROM generate_series(0, 19999) AS i"""


@pytest.fixture
def visits(db):
    db.run(f"CREATE TABLE visits AS {VISITS}", "ANALYZE visits", "SELECT code_train('visits')")
    return db


def true_rows(db, query):
    return db.value(f"SELECT count(*) FROM ({query}) AS counted")


def assert_rows(db, *queries, within=1.25):
    """Each query's rows are estimated well, and only with the models."""
    misses = {}
    for query in queries:
        truth, estimate = true_rows(db, query), db.plan(query)["Plan Rows"]
        with db.stock():
            assert q_error(db.plan(query)["Plan Rows"], truth) > 1.4 * within, query
        if q_error(estimate, truth) > within:
            misses[query] = (estimate, truth)
    assert not misses, "\n".join(map(str, misses.items()))


def find(plan, **properties):
    return [node for node in nodes(plan) if properties.items() <= node.items()]


def of_type(plan, node_type):
    return find(plan, **{"Node Type": node_type})


def test_group_by_and_distinct(visits):
    assert_rows(
        visits,
        "SELECT count(*) FROM visits GROUP BY city, region",
        "SELECT count(*) FROM visits GROUP BY zone, region",
        "SELECT count(*) FROM visits GROUP BY zone, region, day",
        "SELECT count(*) FROM visits GROUP BY district, zone",
        "SELECT count(*) FROM visits GROUP BY city, region ORDER BY 1",
        "SELECT DISTINCT city, region, zone FROM visits",
        "SELECT DISTINCT ON (region, zone) * FROM visits ORDER BY region, zone, id",
        "SELECT * FROM (SELECT DISTINCT city, region FROM visits) AS places",
    )


def test_groups_of_a_function(db):
    db.run(
        """CREATE TABLE log AS
           SELECT timestamp '2020-01-01' + i * interval '5 min' AS at, i % 3 AS kind
           FROM generate_series(1, 30000) AS i""",
        "ANALYZE log",
        "SELECT code_train('log')",
    )
    assert_rows(
        db,
        "SELECT count(*) FROM log GROUP BY at::date",
        "SELECT count(*) FROM log GROUP BY date_trunc('month', at), kind",
        "SELECT DISTINCT extract(hour FROM at) FROM log",
        "SELECT count(*) FROM log WHERE at < '2020-01-21' GROUP BY at::date",
    )


def test_groups_under_a_filter(visits):
    assert_rows(
        visits,
        "SELECT city FROM visits WHERE zone = 3 GROUP BY city",
        "SELECT city FROM visits WHERE region = 3 AND zone = 0 GROUP BY city",
        "SELECT DISTINCT city FROM visits WHERE city < 50",
        "SELECT DISTINCT region, day FROM visits WHERE coast",
        "SELECT DISTINCT region FROM visits WHERE zone = 1 OR city = 399",
        "SELECT DISTINCT city FROM visits WHERE district IS NULL",
        "SELECT DISTINCT city FROM visits WHERE zone = 3 AND id + day > 10",
    )


def test_good_estimates_stay_good(visits):
    for columns in ["id", "city", "day", "region, day", "id, city", "district", "city + 1"]:
        query = f"SELECT DISTINCT {columns} FROM visits"
        assert q_error(visits.plan(query)["Plan Rows"], true_rows(visits, query)) < 1.15, query


def test_booleans(visits):
    assert_rows(
        visits,
        "SELECT DISTINCT region, coast FROM visits",
        "SELECT DISTINCT coast, port, city FROM visits",
        "SELECT DISTINCT zone, coast, port, day FROM visits",
    )
    assert 3 <= visits.plan("SELECT DISTINCT coast, port FROM visits")["Plan Rows"] <= 4


def test_grouping_sets(visits):
    assert_rows(
        visits,
        "SELECT count(*) FROM visits GROUP BY ROLLUP (zone, region, city)",
        "SELECT count(*) FROM visits GROUP BY CUBE (zone, region)",
        "SELECT count(*) FROM visits GROUP BY GROUPING SETS ((city, region), (zone, day), ())",
        "SELECT count(*) FROM visits WHERE zone = 2 GROUP BY day, ROLLUP (region, city)",
    )


def test_partial_aggregation(visits):
    visits.run("SET parallel_setup_cost = 0", "SET min_parallel_table_scan_size = 0")
    query = "SELECT count(*) FROM visits GROUP BY zone, region, district"
    plan = visits.plan(query)
    for mode in ["Partial", "Finalize"]:
        (node,) = find(plan, **{"Partial Mode": mode})
        assert q_error(node["Plan Rows"], 40) < 1.25, mode
    with visits.stock():
        assert not find(visits.plan(query), **{"Partial Mode": "Partial"})


def test_few_groups_are_hashed(visits):
    visits.run("CREATE INDEX ON visits (zone, region, district)")
    visits.run("SET work_mem = '64kB'", "SET hash_mem_multiplier = 1")
    query = "SELECT max(id) FROM visits GROUP BY zone, region, district"
    assert visits.plan(query)["Strategy"] == "Hashed"
    with visits.stock():
        assert visits.plan(query)["Strategy"] == "Sorted"


def test_in_is_made_unique(visits):
    visits.run(
        """CREATE TABLE cells AS SELECT i / 100 AS x, i % 100 AS y FROM generate_series(0, 29999) i;
           CREATE INDEX ON cells (x, y);
           ANALYZE cells"""
    )
    query = "SELECT * FROM cells WHERE (x, y) IN (SELECT region, zone FROM visits)"
    plan = visits.plan(query)
    (unique,) = of_type(plan, "Aggregate")
    assert q_error(unique["Plan Rows"], 40) < 1.25
    assert plan["Node Type"] == "Nested Loop"
    assert true_rows(visits, query) == 40
    with visits.stock():
        assert [node["Plan Rows"] for node in of_type(visits.plan(query), "Aggregate")] != [40]


def test_groups_above_a_join(visits):
    visits.run(
        """CREATE TABLE days AS SELECT i AS day, i > 4 AS weekend FROM generate_series(0, 6) AS i;
           ANALYZE days"""
    )
    assert_rows(
        visits,
        "SELECT count(*) FROM visits JOIN days USING (day) GROUP BY city, region",
        "SELECT DISTINCT zone, region, weekend FROM visits JOIN days USING (day)",
        "SELECT DISTINCT city FROM visits LEFT JOIN days USING (day) WHERE zone = 1",
    )


def test_groups_above_a_join_that_filters(db):
    db.run(
        f"""CREATE TABLE cities AS SELECT i AS city, i < 40 AS big FROM generate_series(0, 399) i;
            ALTER TABLE cities ADD PRIMARY KEY (city);
            CREATE TABLE visits AS {VISITS};
            ALTER TABLE visits ADD FOREIGN KEY (city) REFERENCES cities;
            ANALYZE cities, visits""",
        "CALL code_train_all()",
    )
    query = "SELECT DISTINCT region, day FROM visits JOIN cities USING (city) WHERE big"
    assert_rows(db, query, within=2)


@pytest.fixture
def parted(db):
    db.run(
        f"""CREATE TABLE source AS {VISITS};
            CREATE TABLE visits (LIKE source) PARTITION BY RANGE (zone);
            CREATE TABLE low PARTITION OF visits FOR VALUES FROM (0) TO (2);
            CREATE TABLE high (district int, day int, port bool, coast bool, zone int, region int,
                               city int, id int);
            ALTER TABLE visits ATTACH PARTITION high DEFAULT;
            INSERT INTO visits TABLE source;
            ANALYZE visits;
            SELECT code_train('visits')"""
    )
    return db


def test_a_partitioned_parent(parted):
    assert_rows(
        parted,
        "SELECT count(*) FROM visits GROUP BY city, region",
        "SELECT DISTINCT zone, region FROM visits",
        "SELECT DISTINCT city, region FROM visits WHERE zone = 5",
        "SELECT DISTINCT city FROM visits WHERE region IN (1, 30)",
        "SELECT DISTINCT city, region FROM high",
        "SELECT DISTINCT city, region FROM low",
    )


@pytest.mark.parametrize("columns", ["zone, city, region", "city, region"], ids=["full", "partial"])
def test_partitionwise_aggregation(parted, columns):
    parted.run("SET enable_partitionwise_aggregate = on", "SET enable_hashagg = off")
    parted.run("SET max_parallel_workers_per_gather = 0")
    plan = parted.plan(f"SELECT count(*) FROM visits GROUP BY {columns}")
    assert q_error(plan["Plan Rows"], 400) < 1.25
    (append,) = of_type(plan, "Append") + of_type(plan, "Merge Append")
    for child, truth in zip(append["Plans"], [80, 320], strict=True):
        assert child["Node Type"] == "Aggregate"
        assert q_error(child["Plan Rows"], truth) < 1.25


def test_groups_of_paths(db):
    db.run(
        f"""CREATE TABLE events AS
                SELECT zone, jsonb_build_object('id', id, 'region', 'r' || region,
                                                'at', jsonb_build_object('day', day)) AS doc
                FROM ({VISITS}) AS visits;
            ANALYZE events;
            SELECT code_train('events')"""
    )
    assert_rows(
        db,
        "SELECT count(*) FROM events GROUP BY doc ->> 'region'",
        "SELECT count(*) FROM events GROUP BY doc -> 'region', zone",
        "SELECT DISTINCT doc #>> '{at,day}', doc['region'] FROM events",
        "SELECT DISTINCT (doc -> 'at' ->> 'day')::int FROM events",
        "SELECT DISTINCT doc ->> 'region' FROM events WHERE zone = 1",
    )


def test_a_join_on_a_skewed_column(db):
    # One key in a hundred is heavy, and the statistics have room for few of them.
    db.run(
        """CREATE TABLE reads AS SELECT CASE i % 2 WHEN 0 THEN i / 2 % 100 ELSE i END AS page,
                                        i % 2 AS cold FROM generate_series(1, 20000) AS i;
           CREATE TABLE edits AS SELECT CASE i % 2 WHEN 0 THEN i / 2 % 100 ELSE -i END AS page
                                 FROM generate_series(1, 4000) AS i;
           CREATE TABLE drafts AS SELECT 19900 + i % 1000 AS page FROM generate_series(1, 9000) i;
           ALTER TABLE edits ALTER page SET STATISTICS 20;
           ANALYZE reads, edits, drafts;
           SELECT code_train('reads'), code_train('edits'), code_train('drafts')"""
    )
    assert_rows(
        db,
        "SELECT FROM reads JOIN edits USING (page)",
        "SELECT FROM reads JOIN edits USING (page) WHERE cold = 1",
        "SELECT FROM reads JOIN drafts USING (page)",
        within=2,
    )


def test_a_join_on_dependent_columns(visits):
    visits.run(
        """CREATE TABLE shops AS SELECT city, region, zone FROM visits WHERE id < 1200;
           ANALYZE shops;
           SELECT code_train('shops')"""
    )
    assert_rows(
        visits,
        "SELECT FROM visits JOIN shops USING (city, region)",
        "SELECT FROM visits JOIN shops USING (zone, region, city)",
        "SELECT FROM visits JOIN shops USING (zone, region) WHERE day = 1",
        "SELECT FROM visits LEFT JOIN shops USING (city, region)",
    )


@pytest.fixture
def tree(db):
    """The statistics have 20 parents, where there are 5,000 with four children each."""
    db.run(
        """CREATE TABLE tree AS SELECT i AS id, i % 20 AS parent FROM generate_series(1, 20000) i;
           ANALYZE tree;
           TRUNCATE tree;
           INSERT INTO tree SELECT i, (i - 1) / 4 FROM generate_series(1, 20000) AS i;
           CREATE INDEX ON tree (parent);
           SELECT code_train('tree')"""
    )
    return db


def test_a_value_that_is_unknown(tree):
    tree.run("SET plan_cache_mode = force_generic_plan")
    tree.run("PREPARE children AS SELECT * FROM tree WHERE parent = $1")
    for query in ["EXECUTE children(7)", "SELECT * FROM tree WHERE parent = (SELECT 7)"]:
        assert q_error(tree.plan(query)["Plan Rows"], 4) <= 1.25, query
    with tree.stock():
        assert tree.plan("SELECT * FROM tree WHERE parent = (SELECT 7)")["Plan Rows"] > 500


def test_a_lateral_probe(tree):
    assert_rows(
        tree,
        """SELECT FROM generate_series(1, 50) AS wanted,
               LATERAL (SELECT id FROM tree WHERE parent = wanted OFFSET 0) AS children""",
    )


def test_a_recursive_query(tree):
    query = """WITH RECURSIVE below (id) AS (
                   SELECT 300 UNION ALL SELECT tree.id FROM below JOIN tree ON parent = below.id)
               SELECT * FROM below"""

    def children_of_each():
        plan = tree.plan(query)
        (step,) = of_type(plan, "Recursive Union")[0]["Plans"][1:]
        return step["Plan Rows"] / of_type(plan, "WorkTable Scan")[0]["Plan Rows"]

    assert q_error(children_of_each(), 4) <= 1.25
    with tree.stock():
        assert children_of_each() > 50


def test_groups_can_be_switched_off(visits):
    queries = [
        "SELECT count(*) FROM visits GROUP BY city, region",
        "SELECT DISTINCT zone, region FROM visits",
        "SELECT count(*) FROM visits GROUP BY ROLLUP (zone, region)",
    ]
    with visits.stock():
        stock = [visits.plan(query) for query in queries]
    assert all(visits.plan(query) != plan for query, plan in zip(queries, stock, strict=True))
    visits.run("SET code.enable_groups = off")
    assert [visits.plan(query) for query in queries] == stock
    assert visits.planned("city = 1 AND region = 0", "visits") == 50
