"""Short queries get no estimate from a model, unless PostgreSQL would plan them badly."""

import pytest

from work import work

# No customer has over 20 orders. A customer decides the region.
ORDERS = """CREATE TABLE orders AS
            SELECT i AS id, i / 20 AS customer, i / 20 % 7 AS region
            FROM generate_series(0, 59999) AS i;
            ALTER TABLE orders ADD PRIMARY KEY (id); CREATE INDEX ON orders (customer)"""
FILTER = "customer = 3 AND region = 3"


@pytest.fixture
def orders(db):
    db.run(ORDERS, "VACUUM ANALYZE orders", "SELECT code_train('orders')")
    return db


def test_a_few_rows_by_an_index_are_left_to_postgres(orders):
    planned = orders.planned(FILTER, "orders")
    with orders.stock():
        assert planned == orders.planned(FILTER, "orders") == 3
    assert orders.value("SELECT code_estimate('orders', %s)", FILTER) == pytest.approx(20, rel=0.01)


@pytest.mark.parametrize(
    ("key", "condition"),
    [
        ("(id)", "id >= 60 AND id < 20000"),
        ("(id)", "(id = 7 OR id > 60)"),
        ("(id)", "id <> 7"),
        ("(region, id)", "true"),
        ("(region) WHERE id < 1", "true"),
        ("(region, (id + 1))", "true"),
    ],
)
def test_a_filter_that_only_resembles_a_lookup_by_key_is_estimated(orders, key, condition):
    orders.run(f"CREATE UNIQUE INDEX ON orders {key}")
    # No row has both.
    where = f"region = 3 AND customer IN (1, 2, 4, 5, 6, 7, 8, 9) AND {condition}"
    with orders.stock():
        assert orders.planned(where, "orders") > 5
    assert orders.planned(where, "orders") == 1


def test_they_are_estimated_if_more_is_built_on_them(orders):
    query = f"SELECT * FROM orders, generate_series(1, 10) WHERE {FILTER}"
    assert orders.plan(query)["Plan Rows"] == 200


def test_they_are_estimated_if_postgres_would_walk(orders):
    # With no statistics, PostgreSQL expects a match among the first rows.
    orders.run("DELETE FROM pg_statistic WHERE starelid = 'orders'::regclass AND staattnum = 2")
    query = "SELECT * FROM orders WHERE customer = 2990 ORDER BY id LIMIT 1"
    with orders.stock():
        assert work(orders, query)[0] > 50000
    assert work(orders, query)[0] < 100


@pytest.mark.parametrize(
    ("page", "is_estimated"),
    [
        ("WHERE region = 3 ORDER BY customer DESC LIMIT 10", False),
        ("WHERE region = 3 ORDER BY customer LIMIT 10 OFFSET 20", False),
        ("WHERE id > 500 ORDER BY id LIMIT 10", False),
        ("WHERE region = 3 ORDER BY customer LIMIT 10 OFFSET 2000", True),
        ("WHERE region = 3 AND id > 500 ORDER BY customer LIMIT 10", True),
        ("WHERE region = 3 AND customer % 7 = 4 ORDER BY customer LIMIT 10", True),
        # PostgreSQL prefers the index on the customer alone, and rejects the other regions' rows.
        ("WHERE region = 3 AND customer < 2000 ORDER BY customer LIMIT 10", True),
        ("WHERE region < 3 ORDER BY customer LIMIT 10", True),
        ("WHERE region = 3 ORDER BY customer, id LIMIT 10", True),
    ],
)
def test_a_page_that_an_index_holds_in_order_is_left_to_postgres(orders, page, is_estimated):
    orders.run("CREATE INDEX ON orders (region, customer)")
    scan = "SELECT note FROM code_explain(%s) WHERE kind = 'scan'"
    note = orders.value(scan, f"SELECT * FROM orders {page}") or ""
    assert ("no estimate is needed" not in note) == is_estimated


NEXT = "SELECT id FROM orders next WHERE region = 3 ORDER BY customer LIMIT"


@pytest.mark.parametrize(
    ("query", "is_estimated"),
    [
        (f"UPDATE orders SET region = 0 WHERE id = ({NEXT} 1 FOR UPDATE SKIP LOCKED)", False),
        (f"WITH zero AS MATERIALIZED (SELECT 0) SELECT ({NEXT} 1) FROM zero", False),
        (f"SELECT * FROM orders WHERE id = ANY (ARRAY({NEXT} 10))", True),
        (f"SELECT * FROM orders JOIN ({NEXT} 1) AS first USING (id)", True),
        (f"WITH first AS MATERIALIZED ({NEXT} 1) SELECT * FROM orders JOIN first USING (id)", True),
    ],
)
def test_so_is_one_value_that_a_subquery_takes_from_such_a_page(orders, query, is_estimated):
    orders.run("CREATE INDEX ON orders (region, customer)")
    scan = "SELECT note FROM code_explain(%s) WHERE kind = 'scan' AND relations ~ 'next'"
    assert ("no estimate is needed" not in (orders.value(scan, query) or "")) == is_estimated
