"""Rarer shapes and keys of joins, and the parts of the planner that follow a join's size."""

import itertools

import pytest

from client import q_error
from support import nodes, shop
from support.shop import (
    GOLD,
    JOINED,
    assert_learned,
    assert_no_worse,
    counted,
    find,
    planned,
    train,
)
from work import STEADY, settings

LINES = "JOIN lines l ON l.order_id = o.id"
ON = "orders o ON o.customer_id = c.id"
HOT = "parent JOIN child USING (id) WHERE hot"
NESTED = "enable_hashjoin = off; SET enable_mergejoin = off; SET enable_material = off"


@pytest.fixture
def db(shared_database):
    db = shared_database(shop.create_all)
    db.run(f"SET {STEADY}")
    return db


@pytest.fixture
def scratch(empty_database):
    empty_database.run(shop.DRAW)
    return empty_database


SHAPES = {
    "range of keys": f"{JOINED} WHERE c.id <= 10",
    "inside a CTE": f"(WITH w AS MATERIALIZED (SELECT FROM {GOLD}) TABLE w) s",
    "lateral": "customers c, LATERAL (SELECT FROM orders WHERE customer_id = c.id) o"
    " WHERE tier = 'gold'",
    "left, of a join": f"customers c LEFT JOIN (orders o {LINES}) ON o.customer_id = c.id"
    " WHERE c.tier = 'gold'",
    "semi, between siblings": "orders WHERE customer_id IN"
    " (SELECT customer_id FROM reviews WHERE stars = 5)",
    "semi, of a join": "orders WHERE customer_id IN (SELECT c.id FROM customers c"
    " JOIN regions r ON r.id = c.region_id WHERE r.name = 'region1')",
    "anti, then a join": f"{GOLD} AND NOT EXISTS (SELECT FROM orders WHERE payer_id = c.id)",
    "NULL keys": "customers c JOIN orders o ON o.payer_id = c.id WHERE c.id > 1540",
}


@pytest.mark.parametrize("shape", SHAPES)
def test_a_shape_has_its_true_size(db, shape):
    assert_learned(db, SHAPES[shape])


def test_a_lookup_by_a_unique_key(db):
    assert_learned(db, "orders WHERE customer_id = (SELECT id FROM customers WHERE id = 1)")


def test_the_order_of_the_from_list_does_not_matter(db):
    where = "o.customer_id = c.id AND l.order_id = o.id AND v.customer_id = c.id AND stars = 5"
    tables = ["customers c", "orders o", "lines l", "reviews v"]
    truth = counted(db, f"{', '.join(tables)} WHERE {where}")
    for order in itertools.permutations(tables):
        assert q_error(planned(db, f"{', '.join(order)} WHERE {where}"), truth) <= 1.25, order


@pytest.mark.parametrize("tier", ["gold", "plain", "new"])
def test_the_order_of_the_from_list_changes_no_cost(db, tier):
    costs = {
        db.plan(f"SELECT * FROM {tables} WHERE o.customer_id = c.id AND tier = '{tier}'")[
            "Total Cost"
        ]
        for tables in ["customers c, orders o", "orders o, customers c"]
    }
    assert len(costs) == 1


def test_a_clause_beyond_the_link_has_postgresqls_selectivity(db):
    assert planned(db, f"{GOLD} AND o.id + c.id > 5") == pytest.approx(counted(db) / 3, rel=0.05)


def test_a_cycle_is_no_worse_than_postgresqls(db):
    assert_no_worse(db, f"{JOINED} JOIN customers d ON d.id = o.payer_id AND d.referrer_id = c.id")


def create_keyed(db, key="k", parent_type="int", child_type="int", partitioning=""):
    """`key` makes a key of the number k. The 20 hot parents have a third of the children."""
    db.run(
        f"CREATE TABLE parent (id {parent_type} PRIMARY KEY, hot bool) {partitioning}",
        f"CREATE TABLE child (id {child_type} REFERENCES parent, n int) {partitioning}",
    )
    for table, n in itertools.product(["parent", "child"], range(3 if partitioning else 0)):
        bounds = f"WITH (MODULUS 3, REMAINDER {n})"
        db.run(f"CREATE TABLE {table}{n} PARTITION OF {table} FOR VALUES {bounds}")
    db.run(
        f"INSERT INTO parent SELECT {key}, k <= 20 FROM generate_series(1, 600) AS k",
        f"""INSERT INTO child SELECT {key}, i % 7
            FROM generate_series(1, 4000) AS i, int4(1 + floor(600 * draw(i, 0) ^ 3)) AS k""",
        "ANALYZE parent, child",
    )


@pytest.mark.parametrize(
    ("key", "parent_type", "child_type"),
    [
        ("md5(k::text)", "text", "varchar(40)"),
        ("'k' || k", "char(8)", "char(12)"),
        ("repeat(md5(k::text), 80)", "text", "text"),
        ("k / 4.0", "numeric(9, 2)", "numeric(12, 4)"),
        ("k / 4.0", "float8", "float4"),
        ("to_timestamp(k)", "timestamptz", "timestamptz"),
        ("inet '10.0.0.0' + k", "inet", "inet"),
        ("ARRAY[k, 1]", "int[]", "int[]"),
        ("jsonb_build_object('k', k)", "jsonb", "jsonb"),
        ("int4range(k, k + 2)", "int4range", "int4range"),
        ("k", "positive", "int"),
        ("('l' || k)::label", "label", "label"),
        ("ROW(k, 'x')::pair", "pair", "pair"),
    ],
)
def test_a_key_of_any_hashable_type(scratch, key, parent_type, child_type):
    labels = ", ".join(f"'l{k}'" for k in range(1, 601))
    scratch.run(
        "CREATE DOMAIN positive AS int CHECK (VALUE > 0); CREATE TYPE pair AS (a int, b text)",
        f"CREATE TYPE label AS ENUM ({labels})",
    )
    create_keyed(scratch, key, parent_type, child_type)
    train(scratch, "child", "parent")
    assert_learned(scratch, HOT)


def test_a_key_that_cannot_be_hashed_is_left_alone(scratch):
    create_keyed(scratch, "k::bit(12)", "bit(12)", "bit(12)")
    train(scratch, "child", "parent")
    assert_no_worse(scratch, HOT)
    assert "hash" in scratch.value(
        "SELECT reason FROM code_links WHERE target = 'parent'::regclass"
    )


def test_single_partitions_are_joined(scratch):
    create_keyed(scratch, partitioning="PARTITION BY HASH (id)")
    train(scratch, "parent", "child")
    for parent, child in [("parent", "child1"), ("parent1", "child"), ("parent1", "child1")]:
        assert_learned(scratch, f"{parent} JOIN {child} USING (id) WHERE hot")


def test_a_partition_is_detached_and_another_attached(scratch):
    create_keyed(scratch, partitioning="PARTITION BY HASH (id)")
    train(scratch, "parent", "child")
    scratch.run(
        """ALTER TABLE child DETACH PARTITION child1;
           CREATE TABLE child3 PARTITION OF child FOR VALUES WITH (MODULUS 3, REMAINDER 1);
           INSERT INTO child3 SELECT id, 0 FROM parent1; ANALYZE child"""
    )
    assert_no_worse(scratch, HOT)
    assert_no_worse(scratch, "parent JOIN child USING (id)")
    assert_no_worse(scratch, "parent JOIN child3 USING (id)")
    scratch.run("SELECT code_refresh('child')")
    assert_learned(scratch, HOT)


@pytest.mark.parametrize("emptied", ["child", "parent, child"])
def test_tables_that_were_trained_empty_do_no_harm(scratch, emptied):
    create_keyed(scratch)
    scratch.run("CREATE TABLE p AS TABLE parent; CREATE TABLE c AS TABLE child")
    scratch.run(f"TRUNCATE {emptied}", "ANALYZE parent, child")
    train(scratch, "parent", "child")
    assert planned(scratch, HOT) >= 1
    scratch.run("INSERT INTO parent TABLE p ON CONFLICT DO NOTHING; INSERT INTO child TABLE c")
    scratch.run("ANALYZE parent, child")
    assert_no_worse(scratch, HOT)
    scratch.run("SELECT code_refresh('parent'), code_refresh('child')")
    assert_learned(scratch, HOT)


def test_heavy_probes_cost_more_than_as_many_light_ones(db):
    def cost(keys):
        return db.plan(f"SELECT o.size FROM {JOINED} WHERE c.id {keys}")["Total Cost"]

    with settings(db, NESTED):
        assert cost("BETWEEN 1 AND 5") > 2 * cost("BETWEEN 1001 AND 1005")


def test_a_hash_is_sized_for_the_join_below_it(db):
    query = f"SELECT FROM {JOINED} {LINES} WHERE tier = 'gold'"
    with settings(db, "enable_nestloop = off; SET enable_mergejoin = off"):
        plan = db.explain(query, "ANALYZE")["Plan"]
    assert len(find(plan, Node_Type="Hash Join")) == 2
    for node in nodes(plan):
        assert q_error(node["Plan Rows"], node["Actual Rows"]) <= 1.25


def test_a_parallel_join_shares_its_rows_among_the_workers(db):
    free = "parallel_setup_cost = 0; SET parallel_tuple_cost = 0"
    eager = "min_parallel_table_scan_size = 0; SET max_parallel_workers_per_gather = 2"
    with settings(db, f"{free}; SET {eager}"):
        plan = db.plan(f"SELECT o.size FROM {GOLD}")
    assert plan["Node Type"] == "Gather"
    assert q_error(plan["Plan Rows"], counted(db)) <= 1.25
    assert 1.5 < plan["Plan Rows"] / plan["Plans"][0]["Plan Rows"] < 2.6


@pytest.mark.parametrize(
    "statement",
    [
        "UPDATE orders o SET size = '' FROM customers c WHERE c.id = customer_id AND tier = 'gold'",
        "DELETE FROM orders o USING customers c WHERE c.id = customer_id AND tier = 'gold'",
        """MERGE INTO orders USING customers c ON c.id = customer_id AND tier = 'gold'
           WHEN MATCHED THEN DELETE""",
        f"INSERT INTO reviews SELECT c.id, 1 FROM {GOLD}",
    ],
    ids=lambda statement: statement.split()[0],
)
def test_the_join_of_a_write(db, statement):
    assert q_error(db.plan(statement)["Plans"][0]["Plan Rows"], counted(db)) <= 1.25


@pytest.mark.parametrize("gate", ["now() > '2020-01-01'", "(SELECT true)", "current_user <> ''"])
def test_a_join_under_a_one_time_filter(db, gate):
    assert_learned(db, f"{GOLD} AND {gate}")
    assert_learned(db, f"{JOINED} {LINES} WHERE tier = 'gold' AND {gate}")


def test_a_join_of_very_many_tables(db):
    """Each further table is the same customer again."""
    further = " ".join(f"JOIN customers t{n} ON t{n}.id = c.id" for n in range(132))
    with settings(db, "join_collapse_limit = 1; SET enable_mergejoin = off"):
        assert (
            q_error(planned(db, f"{JOINED} {further} WHERE c.tier = 'gold'"), counted(db)) <= 1.25
        )
