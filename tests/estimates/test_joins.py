"""Join sizes against true counts, on data that PostgreSQL misjudges."""

import itertools

import psycopg
import pytest

from client import q_error
from support import nodes
from work import STEADY, is_worse, settings, work

# A twentieth of the customers are gold. They live in the north, place most of the orders, which are
# the large ones, and open most of the tickets. Large orders have more items, of luxury products.
SHOP = {
    "regions": "SELECT i AS id, CASE WHEN i <= 2 THEN 'north' ELSE 'zone' || i % 9 END AS zone"
    " FROM generate_series(1, 40) AS i",
    "customers": """
        SELECT i AS id, 'name' || i AS name,
               CASE WHEN i % 20 = 0 THEN 1 + i / 20 % 2 ELSE 3 + i % 38 END AS region_id,
               CASE WHEN i % 20 = 0 THEN 'gold' WHEN i % 2 = 1 THEN 'idle' ELSE 'plain' END AS tier,
               CASE WHEN i > 100 THEN 20 * (1 + i % 5) END AS referrer_id
        FROM generate_series(1, 1000) AS i""",
    "products": "SELECT i AS id, CASE WHEN i % 25 = 0 THEN 'luxury' ELSE 'basic' END AS line"
    " FROM generate_series(1, 200) AS i",
    "orders": """
        SELECT i AS id, CASE WHEN i % 5 > 0 THEN 20 * (1 + i / 5 % 50)
                             ELSE 20 * (i / 5 % 50) + 2 * (1 + i / 250 % 9) END AS customer_id,
               CASE WHEN i % 5 > 0 THEN 2 * (i % 499) + 1 ELSE 20 * (1 + i % 49) END AS payer_id,
               CASE WHEN i % 5 > 0 THEN 'large' ELSE 'small' END AS size,
               CASE WHEN i % 50 = 1 THEN 'rush' ELSE 'post' END AS speed
        FROM generate_series(1, 10000) AS i""",
    "items": """
        SELECT id AS order_id, n,
               CASE speed WHEN 'rush' THEN 25 * (1 + n % 8) ELSE 25 * (id % 8) + 1 + id % 23 END
               AS product_id
        FROM orders, generate_series(1, CASE speed WHEN 'rush' THEN 40 ELSE 1 END) AS n""",
    "tickets": """
        SELECT i AS id,
               CASE WHEN i % 4 > 0 THEN 20 * (1 + i / 4 % 50) ELSE 1 + 2 * (i / 4 % 500) END
               AS customer_id, CASE WHEN i % 4 > 0 THEN 'refund' ELSE 'login' END AS topic
        FROM generate_series(1, 2000) AS i""",
}
KEYS = [
    ("customers", "region_id", "regions"),
    ("customers", "referrer_id", "customers"),
    ("orders", "customer_id", "customers"),
    ("orders", "payer_id", "customers"),
    ("items", "order_id", "orders"),
    ("items", "product_id", "products"),
    ("tickets", "customer_id", "customers"),
]
PLACED = "customers c JOIN orders o ON o.customer_id = c.id"
GOLD = f"{PLACED} WHERE c.tier = 'gold'"


def train(db, *tables):
    db.run(*(f"SELECT code_train('{table}')" for table in tables))


def create_shop(db, trained=SHOP):
    db.run(f"SET {STEADY}", *(f"CREATE TABLE {name} AS {rows}" for name, rows in SHOP.items()))
    db.run(*(f"ALTER TABLE {name} ADD PRIMARY KEY (id)" for name in SHOP if name != "items"))
    db.run(*(f"ALTER TABLE {t} ADD FOREIGN KEY ({c}) REFERENCES {to}" for t, c, to in KEYS))
    db.run(f"ANALYZE {', '.join(SHOP)}")
    train(db, *trained)


def planned(db, source):
    return db.plan(f"SELECT FROM {source}")["Plan Rows"]


def assert_close(db, *sources, within=1.3, stock_off_by=2):
    """Reports every join that is not, or that PostgreSQL gets right by itself."""
    faults = []
    for source in sources:
        truth, own = db.value(f"SELECT count(*) FROM {source}"), planned(db, source)
        with db.stock():
            stock = planned(db, source)
        if q_error(own, truth) > within or q_error(stock, truth) < stock_off_by:
            faults.append(f"{source}: {truth} rows, not {own}; PostgreSQL has {stock}")
    assert not faults, "\n".join(faults)


@pytest.mark.parametrize("order", list(itertools.permutations(["regions", "customers", "orders"])))
def test_tables_are_trained_in_any_order(db, order):
    create_shop(db, order)
    assert_close(db, GOLD, f"{PLACED} JOIN regions r ON r.id = c.region_id WHERE r.zone = 'north'")


def test_one_link(db):
    create_shop(db)
    assert_close(
        db,
        GOLD,
        f"{GOLD} AND o.size = 'large'",
        f"{PLACED} WHERE c.tier = 'plain' AND o.size = 'small'",
        f"{PLACED} WHERE c.tier IN ('idle', 'plain')",
        "orders o, customers c WHERE c.id = o.customer_id AND c.region_id <= 2",
    )
    assert_close(db, f"{GOLD} AND o.size = 'small'", f"{PLACED} WHERE tier = 'idle'", within=20)


def test_chains_stars_and_snowflakes(db):
    create_shop(db)
    items = "items i JOIN orders o ON o.id = i.order_id"
    star = f"{items} JOIN products p ON p.id = i.product_id"
    flake = f"{star} JOIN customers c ON c.id = o.customer_id JOIN regions r ON r.id = c.region_id"
    assert_close(
        db,
        f"{items} WHERE o.speed = 'rush'",
        f"{items} JOIN customers c ON c.id = o.customer_id WHERE c.tier = 'gold'",
        f"{star} WHERE o.speed = 'rush' AND p.line = 'luxury'",
        f"{flake} WHERE r.zone = 'north'",
        f"{flake} WHERE r.zone = 'north' AND p.line = 'luxury' AND o.size = 'large'",
        f"{PLACED} JOIN tickets t ON t.customer_id = c.id WHERE c.tier = 'gold'",
        within=1.5,
    )


def test_siblings_without_their_parent(db):
    create_shop(db)
    siblings = "orders o JOIN tickets t ON t.customer_id = o.customer_id"
    assert_close(
        db,
        f"{siblings} WHERE o.size = 'large' AND t.topic = 'refund'",
        "orders o JOIN tickets t ON t.customer_id = o.payer_id WHERE o.size = 'small'",
        stock_off_by=1.5,
    )
    assert_close(db, f"{siblings} WHERE t.topic = 'login'", within=100, stock_off_by=10000)


def test_self_joins(db):
    create_shop(db)
    assert_close(
        db,
        "customers c JOIN customers r ON r.id = c.referrer_id WHERE r.tier = 'gold'",
        "orders a JOIN orders b USING (customer_id) WHERE a.size = 'small' AND b.size = 'small'",
    )


def test_two_links_between_the_same_tables(db):
    create_shop(db)
    assert_close(
        db,
        "orders o JOIN customers p ON p.id = o.payer_id WHERE p.tier = 'gold'",
        f"{PLACED} JOIN customers p ON p.id = o.payer_id WHERE c.tier = 'gold' AND p.tier = 'idle'",
        f"{PLACED} JOIN customers p ON p.id = o.payer_id WHERE size = 'small' AND p.tier = 'gold'",
    )


def test_outer_joins(db):
    create_shop(db)
    on = "ON o.customer_id = c.id"
    assert_close(
        db,
        f"customers c LEFT JOIN orders o {on} WHERE c.tier = 'gold'",
        f"customers c LEFT JOIN orders o {on} WHERE c.tier = 'idle'",
        f"orders o RIGHT JOIN customers c {on} WHERE c.tier = 'gold'",
        f"customers c LEFT JOIN orders o {on} AND o.size = 'small' WHERE c.tier = 'gold'",
        f"customers c LEFT JOIN orders o {on} WHERE c.tier = 'gold' AND o.size = 'large'",
        f"""customers c LEFT JOIN orders o {on} LEFT JOIN items i ON i.order_id = o.id
            WHERE c.tier = 'gold'""",
        f"""(SELECT * FROM customers WHERE tier = 'gold') c
            FULL JOIN (SELECT * FROM orders WHERE size = 'large') o {on}
            JOIN regions r ON r.id = c.region_id""",
    )
    assert_close(
        db,
        f"customers c FULL JOIN orders o {on}",
        f"orders o LEFT JOIN customers c {on} AND c.tier = 'gold'",
        f"""(SELECT * FROM customers WHERE tier = 'idle') c
            FULL JOIN (SELECT * FROM orders WHERE speed = 'rush') o {on}""",
        within=1.03,
        stock_off_by=1,
    )


def test_an_outer_join_that_filters_its_preserved_side_in_on(db):
    create_shop(db)
    assert_close(db, "customers c LEFT JOIN orders o ON o.customer_id = c.id AND c.tier = 'gold'")


def test_semi_and_anti_joins(db):
    create_shop(db)
    orders = "SELECT FROM orders o WHERE o.customer_id = c.id"
    gold = "SELECT FROM customers c WHERE c.id = o.customer_id AND c.tier = 'gold'"
    assert_close(
        db,
        f"customers c WHERE EXISTS ({orders} AND o.size = 'large')",
        f"customers c WHERE c.tier = 'plain' AND EXISTS ({orders})",
        f"customers c WHERE c.tier = 'idle' AND NOT EXISTS ({orders})",
        f"customers c WHERE NOT EXISTS ({orders} AND o.size = 'large')",
        f"orders o WHERE EXISTS ({gold})",
        f"orders o WHERE NOT EXISTS ({gold})",
        """customers c LEFT JOIN orders o ON o.customer_id = c.id
           WHERE o.customer_id IS NULL AND c.tier = 'idle'""",
        stock_off_by=1.8,
    )


def test_an_anti_join_that_tests_another_column(db):
    create_shop(db)
    assert_close(db, "customers c LEFT JOIN orders o ON o.customer_id = c.id WHERE o.id IS NULL")


def test_a_value_is_looked_up_through_another_table(db):
    create_shop(db)
    assert_close(
        db,
        f"{PLACED} WHERE c.name = 'name40'",
        f"{PLACED} WHERE c.id = 40 AND o.size = 'large' AND o.speed = 'post'",
        "orders WHERE customer_id IN (SELECT id FROM customers WHERE name = 'name40')",
        "orders WHERE customer_id IN (SELECT id FROM customers WHERE tier = 'gold')",
        "orders WHERE customer_id = (SELECT id FROM customers WHERE name = 'name40')",
        within=1.5,
        stock_off_by=1.2,
    )


def test_a_value_is_looked_up_through_a_subquery_that_needs_no_estimate(db):
    create_shop(db)
    db.run("CREATE INDEX ON customers (tier, id)")
    newest = "SELECT id FROM customers WHERE tier = 'gold' ORDER BY id DESC LIMIT 1"
    source = f"orders WHERE customer_id = ({newest})"
    notes = db.rows("SELECT note FROM code_explain(%s)", f"SELECT * FROM {source}")
    assert any("no estimate is needed" in (note or "") for (note,) in notes)
    assert_close(db, source, within=1.5, stock_off_by=5)


def test_a_cycle_and_a_clause_beyond_the_link(db):
    create_shop(db)
    assert_close(
        db,
        f"{GOLD} AND o.id % 1000 > c.id",
        """items i JOIN orders o ON o.id = i.order_id JOIN customers c ON c.id = o.customer_id
           JOIN items j ON j.order_id = o.id AND j.product_id = i.product_id
           WHERE c.tier = 'gold' AND o.speed = 'rush'""",
        within=3,
        stock_off_by=10,
    )


def test_one_value_of_a_many_valued_column_has_its_own_keys(db):
    """Of 5,000 readers, who share 160 bins, every tenth follows a busy author."""
    db.run(
        """CREATE TABLE authors AS SELECT i AS id FROM generate_series(1, 3000) AS i;
           CREATE TABLE posts AS SELECT id AS author FROM authors,
               generate_series(1, CASE WHEN id <= 10 THEN 2000 ELSE 1 + id % 30 END);
           CREATE TABLE follows AS
               SELECT reader, CASE WHEN n = 1 AND reader % 10 = 0 THEN 1 + reader / 10 % 10
                                   ELSE 11 + (hashint4(20 * reader + n) & 65535) % 2990
                              END AS author
               FROM generate_series(1, 5000) AS reader, generate_series(1, 15) AS n;
           ALTER TABLE authors ADD PRIMARY KEY (id);
           ALTER TABLE posts ADD FOREIGN KEY (author) REFERENCES authors;
           ALTER TABLE follows ADD FOREIGN KEY (author) REFERENCES authors;
           ANALYZE authors, posts, follows"""
    )
    train(db, "posts", "follows")
    feed = "follows f JOIN posts p USING (author) WHERE f.reader"
    assert_close(db, f"{feed} = 770", f"{feed} = 771", f"{feed} IN (12, 4003)", stock_off_by=1.3)


def test_an_empty_side_joins_nothing_until_it_gains_a_row(db):
    create_shop(db)
    source = f"{PLACED} JOIN regions r ON r.id = c.region_id WHERE r.zone = 'south'"
    assert_close(db, source, within=1, stock_off_by=100)
    db.run("UPDATE regions SET zone = 'south' WHERE id = 3", "ANALYZE regions")
    assert planned(db, source) > 10


def test_an_unmodelled_table_keeps_what_is_known_of_the_rest(db):
    create_shop(db, ["customers", "orders"])
    assert_close(
        db,
        f"{PLACED} JOIN regions r ON r.id = c.region_id WHERE c.tier = 'gold'",
        f"{PLACED} JOIN items i ON i.order_id = o.id WHERE c.tier = 'gold'",
        f"{PLACED} CROSS JOIN generate_series(1, 3) WHERE c.tier = 'gold'",
    )


def create_pair(db, key="int", value="{}", parents="", children=""):
    """Customers and orders alone, with no constraint and no model yet."""
    db.run(
        f"SET {STEADY}",
        f"CREATE TEMP VIEW c AS {SHOP['customers']}; CREATE TEMP VIEW o AS {SHOP['orders']}",
        f"CREATE TABLE customers (id {key} PRIMARY KEY, tier text) {parents}",
        f"CREATE TABLE orders (customer_id {key}, size text) {children}",
    )
    for table in ["customers"] * bool(parents) + ["orders"] * bool(children):
        for n in range(3):
            bound = f"WITH (MODULUS 3, REMAINDER {n})"
            db.run(f"CREATE TABLE {table}_{n} PARTITION OF {table} FOR VALUES {bound}")
    db.run(
        f"INSERT INTO customers SELECT ({value.format('id')})::{key}, tier FROM c",
        f"INSERT INTO orders SELECT ({value.format('customer_id')})::{key}, size FROM o",
    )


def link_pair(db, options=""):
    db.run(f"ALTER TABLE orders ADD FOREIGN KEY (customer_id) REFERENCES customers {options}")
    db.run("ANALYZE customers, orders")
    train(db, "customers", "orders")


def test_orphans_and_null_keys_under_a_key_that_is_not_valid(db):
    create_pair(db)
    db.run(
        """INSERT INTO orders SELECT CASE WHEN i % 2 = 0 THEN 5000 + i END,
               CASE WHEN i % 2 = 0 THEN 'orphan' ELSE 'guest' END
           FROM generate_series(1, 15000) AS i"""
    )
    link_pair(db, "NOT VALID")
    unmatched = "orders o WHERE NOT EXISTS (SELECT FROM customers c WHERE c.id = o.customer_id)"
    assert_close(db, GOLD, PLACED, f"{PLACED} WHERE size IN ('orphan', 'guest', 'small')")
    assert_close(
        db,
        unmatched,
        f"{unmatched} AND size = 'orphan'",
        f"{unmatched} AND size = 'guest'",
        "orders o LEFT JOIN customers c ON c.id = o.customer_id",
        "orders o FULL JOIN customers c ON c.id = o.customer_id",
        stock_off_by=1,
    )


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("text", "'customer ' || {}"),
        ("varchar(20)", "'c' || {}"),
        ("char(8)", "'c' || {}"),
        ("uuid", "md5({}::text)"),
        ("bigint", "{} * 5000000000"),
        ("numeric", "{} / 8.0"),
        ("date", "date '2020-01-01' + {}"),
        ("bytea", "int4send({})"),
    ],
)
def test_keys_of_other_types(db, key, value):
    create_pair(db, key, value)
    link_pair(db)
    assert_close(db, GOLD, f"{PLACED} WHERE tier = 'plain' AND size = 'small'")


def test_keys_of_two_widths(db):
    create_pair(db, value="-{}")
    db.run("ALTER TABLE orders ALTER customer_id TYPE bigint")
    link_pair(db)
    assert_close(db, GOLD)


def test_composite_keys(db):
    """Each tenant numbers its customers from 1, and has other gold ones."""
    db.run(
        f"""CREATE TABLE customers AS SELECT tenant, (id + tenant) % 1000 AS id, tier
            FROM ({SHOP["customers"]}) AS c, generate_series(1, 4) AS tenant""",
        f"""CREATE TABLE orders AS SELECT (customer_id + tenant) % 1000 AS customer_id, tenant, size
            FROM ({SHOP["orders"]}) AS o, generate_series(1, 4) AS tenant
            WHERE id <= 10000 / tenant""",
        "ALTER TABLE customers ADD PRIMARY KEY (tenant, id)",
        "ALTER TABLE orders ADD FOREIGN KEY (tenant, customer_id) REFERENCES customers",
        "ANALYZE customers, orders",
    )
    train(db, "orders", "customers")
    gold = f"{PLACED} AND o.tenant = c.tenant WHERE c.tier = 'gold'"
    assert_close(
        db,
        gold,
        f"{gold} AND c.tenant = 1",
        f"{gold} AND o.tenant = 4 AND o.size = 'large'",
        f"{gold} AND c.tenant IN (2, 3)",
        """orders WHERE tenant = 2
           AND customer_id IN (SELECT id FROM customers WHERE tenant = 2 AND tier = 'gold')""",
    )


@pytest.mark.parametrize(
    ("parents", "children"), [("id", None), (None, "customer_id"), (None, "size"), ("id", "size")]
)
def test_partitioned_tables(db, parents, children):
    by = [f"PARTITION BY HASH ({column})" if column else "" for column in (parents, children)]
    create_pair(db, parents=by[0], children=by[1])
    link_pair(db)
    assert_close(db, GOLD, f"{GOLD} AND size = 'large'")


def test_a_partitionwise_join(db):
    create_pair(db, parents="PARTITION BY HASH (id)", children="PARTITION BY HASH (customer_id)")
    link_pair(db)
    db.run("SET enable_partitionwise_join = on; SET enable_hashjoin = off")
    plan = db.explain(f"SELECT FROM {GOLD}", "ANALYZE")["Plan"]
    assert plan["Node Type"] == "Append" and len(plan["Plans"]) == 3
    for node in [plan, *plan["Plans"]]:
        assert q_error(node["Plan Rows"], node["Actual Rows"]) < 1.5


def test_a_probe_by_a_heavy_key_is_not_an_average_probe(db):
    create_shop(db)
    db.run("CREATE INDEX ON orders (customer_id)")
    db.run("SET enable_hashjoin = off; SET enable_mergejoin = off; SET enable_material = off")
    db.run("SET enable_memoize = off")
    for tier in ["gold", "plain"]:
        query = f"""SELECT o FROM customers c LEFT JOIN orders o ON o.customer_id = c.id
                    WHERE c.tier = '{tier}'"""
        probe = db.explain(query, "ANALYZE")["Plan"]["Plans"][1]
        assert probe["Relation Name"] == "orders" and probe["Actual Loops"] > 1
        assert q_error(probe["Plan Rows"], probe["Actual Rows"]) < 1.5, tier


def test_a_limit_across_a_join(db):
    """The orders of the old customers are the oldest."""
    db.run(
        f"SET {STEADY}",
        """CREATE TABLE customers AS SELECT i AS id, CASE WHEN i <= 20 THEN 'old' ELSE 'new' END
           AS tier FROM generate_series(1, 1000) AS i""",
        "ALTER TABLE customers ADD PRIMARY KEY (id)",
        """CREATE TABLE orders AS SELECT i AS id, 1 + i / 30 AS customer_id
           FROM generate_series(0, 29999) AS i""",
        "CREATE INDEX ON orders (id); CREATE INDEX ON orders (customer_id)",
    )
    link_pair(db)
    query = f"SELECT * FROM {PLACED} WHERE tier = 'old' ORDER BY o.id DESC LIMIT 5"
    with db.stock():
        stock, _ = work(db, query)
    assert is_worse(stock, work(db, query)[0])


@pytest.mark.parametrize(
    "setting",
    [
        "join_collapse_limit = 1",
        "join_collapse_limit = 8",
        "join_collapse_limit = 30; SET geqo_effort = 1",
    ],
)
def test_thirty_tables(db, setting):
    create_shop(db)
    db.run("UPDATE customers SET referrer_id = id WHERE id <= 100", "ANALYZE customers")
    train(db, "customers")
    joins = "".join(
        f" JOIN customers c{n + 1} ON c{n + 1}.id = c{n}.referrer_id" for n in range(28)
    )
    source = f"orders o JOIN customers c0 ON c0.id = o.customer_id {joins} WHERE c0.tier = 'gold'"
    with settings(db, setting):
        assert_close(db, source, within=1.5)


def test_geqo_gives_the_same_size(db):
    create_shop(db)
    source = f"""{PLACED} JOIN regions r ON r.id = c.region_id JOIN items i ON i.order_id = o.id
                 JOIN products p ON p.id = i.product_id WHERE zone = 'north' AND line = 'luxury'"""
    exhaustive = planned(db, source)
    for seed in [0, 0.3, 0.9]:
        with settings(db, f"geqo_threshold = 2; SET geqo_seed = {seed}"):
            assert planned(db, source) == pytest.approx(exhaustive, rel=0.05)


def test_the_setting_leaves_joins_to_postgres(db):
    create_shop(db)
    with db.stock():
        stock = [node["Plan Rows"] for node in nodes(db.plan(f"SELECT FROM {GOLD}"))]
    with settings(db, "code.enable_joins = off"):
        assert [node["Plan Rows"] for node in nodes(db.plan(f"SELECT FROM {GOLD}"))] == stock
        assert db.planned("tier = 'gold' AND region_id <= 2", "customers") == 50
        steps = "SELECT estimator, note FROM code_explain(%s) WHERE kind = 'join'"
        assert db.rows(steps, f"SELECT FROM {GOLD}") == [("postgres", "code.enable_joins is off")]
    assert_close(db, GOLD)


def test_estimate_and_explain_take_a_whole_query(db):
    create_shop(db)
    query = f"SELECT 1 / (o.id - o.id) FROM {GOLD}"
    assert db.value("SELECT code_estimate(%s)", query) == pytest.approx(8000, rel=0.1)
    steps = db.rows("SELECT kind, estimator, rows FROM code_explain(%s) ORDER BY step", query)
    assert sorted(steps[:2]) == [("scan", "code", 50), ("scan", "code", 10000)]
    assert steps[2:] == [("join", "code", planned(db, GOLD)), ("result", None, planned(db, GOLD))]
    unusable = ["", "SELECT 1; SELECT 2", "TABLE missing"]
    refused = {
        "code_explain": unusable,
        "code_estimate": [*unusable, "DELETE FROM items"],
    }
    for function, queries in refused.items():
        for bad in queries:
            with pytest.raises((psycopg.DataError, psycopg.ProgrammingError)):
                db.rows(f"SELECT * FROM {function}(%s)", bad)


def test_evaluate_draws_joins(db):
    create_shop(db)
    scores = (
        "SELECT estimator, p50, p95, evaluated FROM code_evaluate(%s, queries => 60, joins => %s)"
    )
    own, stock = db.rows(scores, "orders", 2)
    assert (own[0], own[3], stock[0], stock[3]) == ("code", 60, "postgres", 60)
    assert own[1] < 1.2 and own[2] <= 3 and own[2] < stock[2]
    assert db.rows(scores, "orders", 2) == [own, stock]
    for joins in [-1, 100]:
        with pytest.raises(psycopg.errors.InvalidParameterValue, match="out of range"):
            db.rows(scores, "orders", joins)
    db.create_twins()
    with pytest.raises(psycopg.errors.ObjectNotInPrerequisiteState, match="has no link"):
        db.rows(scores, "twins", 1)
