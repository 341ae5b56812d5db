"""The discount on a nested loop's probes, for tables that stay in memory."""

import pytest

from support import nodes, shop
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


def test_a_probe_pays_for_the_join_clauses_that_it_tests(shop_db):
    shop_db.run(
        """CREATE FUNCTION pg_temp.dear(int, int) RETURNS bool LANGUAGE plpgsql STABLE COST 40000
           AS 'BEGIN RETURN true; END'"""
    )
    query = PROBED.replace("= c.id", "= c.id AND pg_temp.dear(c.region_id, o.payer_id)")
    [probe] = find(shop_db.plan(query), Index_Name="orders_customer_id_idx")
    # Each call costs 100, and an average customer has several orders.
    assert "dear" in probe["Filter"] and probe["Total Cost"] > 200


def test_a_method_that_is_switched_off_gets_no_discount(shop_db):
    shop_db.run("RESET ALL", "SET enable_indexscan = off", "SET enable_bitmapscan = off")
    plan = shop_db.plan(PROBED.replace("BETWEEN 200 AND 260", "BETWEEN 200 AND 201"))
    assert {node["Node Type"] for node in nodes(plan) if "Alias" in node} == {"Seq Scan"}


@pytest.mark.parametrize("method", ["indexscan", "bitmapscan"])
def test_a_heavy_key_pays_for_its_entries_even_if_few_rows_are_fetched(db, method):
    shop.create_pair(
        db,
        "DROP INDEX orders_customer_id_idx",
        "CREATE INDEX by_customer ON orders (customer_id, id, payer_id)",
    )
    shop.train(db, "customers", "orders")
    db.run(f"SET {NESTED}", "SET enable_indexscan = off", f"SET enable_{method} = on")
    query = """SELECT o.size FROM customers c LEFT JOIN orders o
               ON o.customer_id = c.id AND o.payer_id = 1507 WHERE c.id <= 2"""
    [probe] = find(db.plan(query), Relation_Name="orders")
    entries = db.count("customer_id <= 2", "orders") / 2
    assert probe["Total Cost"] > entries * float(db.value("SHOW cpu_index_tuple_cost"))


def create_shelves(db):
    db.run(
        """CREATE TABLE boxes (shelf int, id int, kind int, PRIMARY KEY (shelf, id));
           INSERT INTO boxes SELECT i / 2000, i, i % 8 FROM generate_series(0, 19999) AS i
           ORDER BY hashint4(i);
           CREATE TABLE parts (shelf int, box int, n int, name text, PRIMARY KEY (shelf, box, n),
               FOREIGN KEY (shelf, box) REFERENCES boxes);
           INSERT INTO parts SELECT shelf, id, n, md5(id::text)
           FROM boxes, generate_series(1, 5) AS n ORDER BY hashint4(5 * id + n)""",
        "VACUUM ANALYZE boxes, parts",
    )
    shop.train(db, "boxes", "parts")


@pytest.mark.parametrize("direction", ["ASC", "DESC"])
@pytest.mark.parametrize("rest", ["ORDER BY {}", "AND kind = 3 ORDER BY {} LIMIT 50"])
def test_a_probe_pays_for_reading_up_to_a_row_comparison(shared_database, rest, direction):
    db = shared_database(create_shelves)
    db.run(f"SET {STEADY}")
    order = ", ".join(f"p.{column} {direction}" for column in ["shelf", "box", "n"])
    query = f"""SELECT p.*, b.kind FROM parts p JOIN boxes b ON (b.shelf, b.id) = (p.shelf, p.box)
                WHERE (p.shelf, p.box) >= (5, 11900) AND (p.shelf, p.box) < (6, 12100)
                {rest.format(order)}"""
    with db.stock():
        stock = work(db, query)[0]
    assert not is_worse(work(db, query)[0], stock)


def test_a_probe_does_not_read_another_index_each_time_to_spare_pages_in_memory(db):
    db.run(
        "CREATE TABLE owners AS SELECT i AS id, i % 500 AS town FROM generate_series(1, 10000) i",
        "ALTER TABLE owners ADD PRIMARY KEY (id); CREATE INDEX ON owners (town)",
        "CREATE TABLE cars (owner int REFERENCES owners, model int, plate text)",
        """INSERT INTO cars SELECT 1 + i % 10000, i % 151, md5(i::text)
           FROM generate_series(1, 150000) AS i""",
        "CREATE INDEX by_owner ON cars (owner); CREATE INDEX by_model ON cars (model)",
        "VACUUM ANALYZE",
        "CALL code_train_all(min_rows => 0)",
        f"SET {STEADY}; SET enable_hashjoin = off; SET enable_mergejoin = off",
    )
    query = "SELECT plate FROM owners JOIN cars ON owner = id WHERE town = 7 AND model = 7"
    with db.stock():
        assert find(db.plan(query), Index_Name="by_model")
        by_postgres, _ = work(db, query)
    assert not find(db.plan(query), Index_Name="by_model")
    assert is_worse(by_postgres, work(db, query)[0])


def create_follows(db):
    """Most posts are by the few authors whom most readers follow."""
    skewed = "1 + (5000 * random() ^ 4)::int % 5000"
    db.run(
        "SELECT setseed(0.5)",
        "CREATE TABLE users AS SELECT generate_series(1, 5000) AS id",
        "ALTER TABLE users ADD PRIMARY KEY (id)",
        "CREATE TABLE posts (id int PRIMARY KEY, author int REFERENCES users)",
        f"INSERT INTO posts SELECT i, {skewed} FROM generate_series(1, 60000) AS i",
        """CREATE TABLE follows (
               reader int REFERENCES users, author int REFERENCES users, is_muted bool,
               CONSTRAINT by_both UNIQUE (reader, author))""",
        f"""INSERT INTO follows SELECT 1 + i % 500, {skewed}, false
            FROM generate_series(1, 25000) AS i ON CONFLICT DO NOTHING""",
        "CREATE INDEX by_author ON follows (author)",
        "VACUUM ANALYZE",
        "CALL code_train_all(min_rows => 0)",
    )


FEED = """SELECT p.id, is_muted FROM posts p
          LEFT JOIN follows f ON f.author = p.author AND reader = 7 WHERE p.id > 59980"""


def test_a_probe_by_a_whole_unique_key_is_not_charged_for_heavy_keys(shared_database):
    db = shared_database(create_follows)
    db.run(f"SET {STEADY}; SET {NESTED}; SET enable_material = off; SET {NO_DISCOUNT}")
    db.run("BEGIN", "DROP INDEX by_author")
    [probe] = find(db.plan(FEED), Index_Name="by_both")
    with db.stock():
        [by_postgres] = find(db.plan(FEED), Index_Name="by_both")
    db.run("ROLLBACK")
    assert "author" in probe["Index Cond"]
    assert probe["Total Cost"] == pytest.approx(by_postgres["Total Cost"], rel=0.05)


def test_an_index_that_is_better_for_heavy_keys_gets_another_chance(shared_database):
    db = shared_database(create_follows)
    db.run(f"SET {STEADY}; SET {NESTED}; SET enable_material = off")
    query = """SELECT p.id FROM posts p WHERE EXISTS (
                   SELECT FROM follows f WHERE f.author = p.author AND reader = 7 AND NOT is_muted)
               ORDER BY p.id DESC LIMIT 20"""
    db.run("SET code.enable_hedging = off")
    assert not find(db.plan(query), Index_Name="by_author")
    assert work(db, query)[0] < 1000


def test_a_probe_that_stops_at_its_first_row_is_not_charged_for_a_heavy_keys_others(
    shared_database,
):
    db = shared_database(create_follows)
    db.run(f"SET {STEADY}", "BEGIN", "CREATE INDEX ON posts (author)")
    query = """SELECT FROM posts p WHERE id > 59950
               AND NOT EXISTS (SELECT FROM posts o WHERE o.author = p.author AND o.id < p.id)"""
    assert work(db, query)[0] < 1000
    db.run("ROLLBACK")


def test_a_probe_along_no_link_competes_at_the_same_prices(db):
    db.run(
        "CREATE TABLE projects AS SELECT generate_series(1, 1000) AS id",
        "ALTER TABLE projects ADD PRIMARY KEY (id)",
        "CREATE TABLE issues (id int PRIMARY KEY, project int REFERENCES projects)",
        "INSERT INTO issues SELECT i, 1 + i % 1000 FROM generate_series(1, 20000) AS i",
        "CREATE TABLE notes (subject int, project int REFERENCES projects, body text)",
        "INSERT INTO notes SELECT id, project, md5(n::text) FROM issues, generate_series(1, 3) n",
        "CREATE INDEX by_subject ON notes (subject); CREATE INDEX by_project ON notes (project)",
        "VACUUM ANALYZE",
        "CALL code_train_all(min_rows => 0)",
        f"SET {STEADY}; SET {NESTED}",
    )
    query = """SELECT body FROM issues i JOIN notes n ON subject = i.id
               JOIN projects p ON p.id = n.project WHERE i.id < 10"""

    def cost(setting):
        with settings(db, setting):
            [probe] = find(db.plan(query), Index_Name="by_subject")
        return probe["Total Cost"]

    assert cost("code.enable = on") < cost(NO_DISCOUNT) / 2


def test_a_guess_at_an_average_key_does_not_beat_a_probe_that_pays_for_its_true_keys(db):
    db.run(
        "CREATE TABLE projects AS SELECT generate_series(1, 1000) AS id",
        "ALTER TABLE projects ADD PRIMARY KEY (id)",
        "CREATE TABLE notes (id int PRIMARY KEY, project int REFERENCES projects, label int)",
        """INSERT INTO notes SELECT i, CASE WHEN i <= 6000 THEN 1 + i % 20 ELSE 21 + i % 980 END,
                                    CASE WHEN i % 3 > 0 THEN i % 499 ELSE 0 END
           FROM generate_series(1, 30000) AS i""",
        "CREATE INDEX by_project ON notes (project); CREATE INDEX by_label ON notes (label)",
        "VACUUM ANALYZE",
        "CALL code_train_all(min_rows => 0)",
        f"SET {STEADY}; SET {NESTED}",
    )
    query = """SELECT FROM notes a JOIN notes b ON (b.project, b.label) = (a.project, a.label)
               WHERE a.id < 10"""
    assert find(db.plan(query), Alias="b", Index_Name="by_project")
