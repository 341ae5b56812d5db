"""The discount on a nested loop's probes, for tables that stay in memory."""

import pytest

from support import shop
from support.shop import find
from work import STEADY, is_worse, settings, work

PROBED = """SELECT o.size FROM customers c LEFT JOIN orders o ON o.customer_id = c.id
            WHERE c.id BETWEEN 200 AND 260"""
NO_DISCOUNT = "code.enable_probe_discount = off"
NESTED = "; SET ".join(
    f"enable_{method} = off" for method in ["hashjoin", "mergejoin", "bitmapscan", "seqscan"]
)


@pytest.fixture
def shop_db(shared_database):
    db = shared_database(shop.create_all)
    db.run(f"SET {STEADY}", f"SET {NESTED}")
    return db


def probe_cost(db, setting="code.enable = on"):
    with settings(db, setting):
        [probe] = find(db.plan(PROBED), Index_Name="orders_customer_id_idx")
    return probe["Total Cost"]


def test_the_discount_has_its_own_switch(shop_db):
    rows = shop_db.plan(PROBED)["Plan Rows"]
    assert probe_cost(shop_db) < 0.8 * probe_cost(shop_db, NO_DISCOUNT)
    shop_db.run(f"SET {NO_DISCOUNT}")
    assert shop_db.plan(PROBED)["Plan Rows"] == rows


def test_it_follows_the_page_costs(shop_db):
    costs = [probe_cost(shop_db, f"random_page_cost = {cost}") for cost in (1, 4, 400)]
    assert costs[0] < costs[1] < costs[2] / 5


def test_a_tablespaces_own_page_costs_stand(db):
    shop.create_pair(db)
    shop.train(db, "customers", "orders")
    db.run(f"SET {NESTED}", "BEGIN", "ALTER TABLESPACE pg_default SET (random_page_cost = 400)")
    by_tablespace = probe_cost(db)
    db.run("ROLLBACK")
    assert by_tablespace == probe_cost(db, f"random_page_cost = 400; SET {NO_DISCOUNT}")


def test_a_probe_pays_for_all_that_its_index_reads(db):
    """The index cannot stop early at a row comparison, so each probe reads a whole shelf."""
    db.run(
        """CREATE TABLE boxes (shelf int, id int, kind int, PRIMARY KEY (shelf, id));
           INSERT INTO boxes SELECT i / 2000, i, i % 8 FROM generate_series(0, 19999) AS i
           ORDER BY hashint4(i);
           CREATE TABLE parts (shelf int, box int, n int, name text, PRIMARY KEY (shelf, box, n),
               FOREIGN KEY (shelf, box) REFERENCES boxes);
           INSERT INTO parts SELECT shelf, id, n, md5(id::text)
           FROM boxes, generate_series(1, 5) AS n ORDER BY hashint4(5 * id + n)""",
        "VACUUM ANALYZE boxes, parts",
        f"SET {STEADY}",
    )
    shop.train(db, "boxes", "parts")
    query = """SELECT p.*, b.kind FROM parts p JOIN boxes b ON (b.shelf, b.id) = (p.shelf, p.box)
               WHERE (p.shelf, p.box) >= (5, 11900) AND (p.shelf, p.box) < (6, 12100)
               ORDER BY p.shelf, p.box, p.n"""
    with db.stock():
        stock = work(db, query)[0]
    assert not is_worse(work(db, query)[0], stock)
