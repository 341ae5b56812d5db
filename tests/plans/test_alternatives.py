"""An EXISTS under an OR is run for each row or hashed, by how often it would really be called."""

import pytest

from support import nodes
from work import work

SHOP = """
    CREATE TABLE buyers AS SELECT i AS id, i % 50 AS town FROM generate_series(1, 20000) AS i;
    ALTER TABLE buyers ADD PRIMARY KEY (id);
    CREATE TABLE calls AS SELECT i AS id, 1 + i * 7 % 20000 AS buyer FROM generate_series(1, 300) i;
    CREATE TABLE sales AS SELECT 1 + i % 5000 AS buyer FROM generate_series(1, 50000) AS i"""
CALLERS = """SELECT FROM calls c JOIN buyers b ON b.id = c.buyer
             WHERE c.id <= {} AND (b.town = 3 OR EXISTS (SELECT FROM sales WHERE buyer = b.id))"""


@pytest.mark.parametrize(("calls", "is_hashed"), [(1, False), (300, True)])
def test_the_loops_above_its_step_are_counted(db, calls, is_hashed):
    db.run(SHOP, "ANALYZE", "CALL code_train_all(min_rows => 0)")
    query = CALLERS.format(calls)

    def hashes():
        [probe] = [node for node in nodes(db.plan(query)) if node.get("Alias") == "b"]
        assert "Index Cond" in probe
        return "hashed" in probe["Filter"]

    with db.stock():
        assert not hashes()
        expected = len(db.rows(query))
    assert (hashes(), len(db.rows(query))) == (is_hashed, expected)


def test_only_the_loops_before_a_limit_are_counted(db):
    db.run(SHOP, "CREATE INDEX ON sales (buyer); ALTER TABLE sales ADD id serial PRIMARY KEY")
    db.run("ALTER TABLE sales ADD FOREIGN KEY (buyer) REFERENCES buyers", "VACUUM ANALYZE")
    db.run("CALL code_train_all(min_rows => 0)")
    query = """SELECT s.id FROM sales s JOIN buyers b ON b.id = s.buyer
               WHERE b.town = 3 OR EXISTS (SELECT FROM sales WHERE buyer = b.id AND id > 100)
               ORDER BY s.id DESC LIMIT 25"""
    assert work(db, query)[0] < 1000


def test_rows_that_an_earlier_condition_passes_are_not_counted(db):
    db.run(SHOP, "CREATE INDEX ON sales (buyer)", "ANALYZE", "CALL code_train_all(min_rows => 0)")
    db.run("SET enable_hashjoin = off; SET enable_mergejoin = off")

    def hashes(towns):
        query = CALLERS.format(300).replace("town = 3", f"town < {towns}")
        [probe] = [node for node in nodes(db.plan(query)) if node.get("Alias") == "b"]
        return "hashed" in probe["Filter"]

    assert hashes(1) and not hashes(48)
