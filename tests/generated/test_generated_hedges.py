"""Wherever a hedge's plans are stopped, a query gives the rows that it gives without one."""

import os
import random
from collections import Counter

import pytest

from support import nodes
from support.hedges import forced, hedges

# The tables are small, so that a few hundred budgets stop a plan at each of its rows.
SCHEMA = """
    CREATE TABLE owners AS SELECT i AS id, i % 7 AS kind, md5(i::text) AS name
    FROM generate_series(1, 40) AS i;
    CREATE TABLE items AS
    SELECT i AS id, 1 + abs(hashint4(i)) % 45 AS owner, i / 9 AS day, abs(hashint4(-i)) % 5 AS a,
           CASE WHEN i % 11 > 0 THEN i / 60 END AS b, md5((i % 13)::text) AS body
    FROM generate_series(1, 300) AS i;
    CREATE TABLE parts (LIKE items) PARTITION BY RANGE (id);
    CREATE TABLE parts1 PARTITION OF parts FOR VALUES FROM (0) TO (100);
    CREATE TABLE parts2 PARTITION OF parts FOR VALUES FROM (100) TO (220);
    CREATE TABLE parts3 PARTITION OF parts FOR VALUES FROM (220) TO (MAXVALUE);
    INSERT INTO parts TABLE items;
    ALTER TABLE owners ADD PRIMARY KEY (id); CREATE INDEX ON owners (kind);
    ALTER TABLE items ADD PRIMARY KEY (id); ALTER TABLE parts ADD PRIMARY KEY (id);
    CREATE INDEX ON items (owner); CREATE INDEX ON items (day); CREATE INDEX ON items (a);
    CREATE INDEX ON items (b); CREATE INDEX ON items (day, body);
    CREATE INDEX ON parts (owner); CREATE INDEX ON parts (day); CREATE INDEX ON parts (a)"""

# `i` is a table like items, and {where} a filter on it. Each order leaves no ties among the columns
# that are shown. The divisions fail on a row that a plan makes up from a part of its input.
ITEMS = "FROM {table} i WHERE {where}"
OWNED = "FROM {table} i JOIN owners o ON o.id = i.owner WHERE {where}"
SHAPES = {
    "page": f"SELECT i.* {ITEMS} ORDER BY i.id {{direction}} {{limit}}",
    "by another key": f"SELECT i.id, 7, i.id {ITEMS} ORDER BY i.day {{direction}}, i.id {{limit}}",
    "ties": f"SELECT i.day {ITEMS} ORDER BY i.day {{direction}} FETCH FIRST 4 ROWS WITH TIES",
    "ends": f"SELECT min(i.id), max(i.day) {ITEMS}",
    "exists": f"SELECT EXISTS (SELECT {ITEMS})",
    "any rows": f"SELECT count(*) FROM (SELECT i.body {ITEMS} {{limit}}) s",
    "distinct": f"SELECT DISTINCT i.day {ITEMS} ORDER BY i.day {{direction}} {{limit}}",
    "keys": f"SELECT i.day {ITEMS} GROUP BY i.day ORDER BY i.day {{direction}} {{limit}}",
    "groups": f"""SELECT i.day, count(DISTINCT i.body), sum(i.id) {ITEMS} GROUP BY i.day
        HAVING count(*) > 1 ORDER BY i.day {{direction}} {{limit}}""",
    "whole groups": """SELECT i.day, 1 / (count(*) / 9) FROM {table} i
        WHERE i.day BETWEEN 1 AND 32 GROUP BY i.day HAVING bool_or({where})
        ORDER BY i.day {direction} {limit}""",
    "join": f"SELECT i.id, o.name {OWNED} AND o.kind < 3 ORDER BY i.id {{direction}} {{limit}}",
    "by owner": f"SELECT o.id, o.name {OWNED} ORDER BY o.id {{direction}} {{limit}}",
    "outer join": """SELECT i.id, 1 / (other.id IS NOT NULL)::int FROM {table} i
        LEFT JOIN items other ON other.id = i.id WHERE {where} ORDER BY i.id {direction} {limit}""",
    "anti join": f"""SELECT i.id, 1 / (i.owner / 41) {ITEMS}
        AND NOT EXISTS (SELECT FROM owners o WHERE o.id = i.owner)
        ORDER BY i.id {{direction}} {{limit}}""",
    "semi join": f"""SELECT o.* FROM owners o WHERE o.id IN (SELECT i.owner {ITEMS})
        ORDER BY o.id {{direction}} {{limit}}""",
    "any joined": f"SELECT count(*) FROM (SELECT o.name {OWNED} {{limit}}) s",
    "subquery": """SELECT i.id FROM {table} i
        JOIN (SELECT max(id) AS id FROM items GROUP BY owner) n USING (id)
        WHERE {where} ORDER BY i.id {direction} {limit}""",
    "lateral": """SELECT i.id, l.id FROM {table} i, LATERAL (SELECT id FROM items
        WHERE owner = i.owner AND body > i.body ORDER BY id DESC LIMIT 2) l
        WHERE {where} ORDER BY i.id {direction}, l.id {limit}""",
    "subplans": f"""SELECT i.id, (SELECT name FROM owners WHERE id = i.owner) {ITEMS}
        AND i.owner NOT IN (SELECT id FROM owners WHERE kind = 1) AND i.id > (SELECT 3)
        ORDER BY i.id {{direction}} {{limit}}""",
    "cte": f"""WITH few AS MATERIALIZED (SELECT id FROM owners WHERE kind > 2) SELECT i.id {ITEMS}
        AND i.owner IN (TABLE few) ORDER BY i.id {{direction}} {{limit}}""",
    "function": f"""SELECT i.id, generate_series(1, i.a) {ITEMS}
        ORDER BY 1 {{direction}}, 2 {{limit}}""",
    "view": f"SELECT * FROM (SELECT i.* {ITEMS} ORDER BY i.id {{direction}}) s {{limit}}",
    "locked": f"SELECT i.id {ITEMS} ORDER BY i.id {{direction}} {{limit}} FOR UPDATE SKIP LOCKED",
}
METHODS = ["seqscan", "bitmapscan", "hashjoin", "mergejoin", "nestloop", "hashagg", "material"]


def create_tables(db):
    db.run(SCHEMA, "VACUUM ANALYZE", "SELECT code_train('owners'), code_train('items')")
    db.run("SELECT code_train('parts')")


@pytest.fixture
def db(shared_database):
    db = shared_database(create_tables)
    db.run("SET jit = off")
    return db


def draw(generator, shape, is_correlated):
    """A correlated query runs its hedge again for each of nine outer rows."""

    def value(count):
        return f"n % {count}" if is_correlated else generator.randrange(count)

    clauses = [
        f"i.a = {value(5)}",
        f"i.a = {value(6)} AND i.b = {generator.randrange(5)}",
        f"i.owner < 5 * ({value(9)})",
        f"i.b = {value(6)}",
        f"(i.a = {value(5)} OR i.owner = 3)",
        f"i.a = {value(5)} AND i.body < '8'",
    ]
    query = shape.format(
        table=generator.choice(["items", "items", "parts"]),
        where=generator.choice(clauses),
        direction=generator.choice(["ASC", "DESC"]),
        limit=generator.choice(["LIMIT 1", "LIMIT 3", "LIMIT 20", "LIMIT 2 OFFSET 5"]),
    )
    if is_correlated:
        return f"SELECT n, ARRAY(SELECT s::text FROM ({query}) s) FROM generate_series(0, 8) AS n"
    return query


def outcomes(db, query):
    """What has become of the query's hedges in one run."""
    for hedge in hedges(db.explain(query, "ANALYZE, VERBOSE, BUFFERS")["Plan"]):
        plans = [plan for plan in hedge["Plans"] if "Subplan Name" not in plan]
        if hedge["Second Plan Work"] > 0:
            yield from (plan for plan in ["First", "Second"] if hedge[f"{plan} Plan Wins"] > 0)
        if any(plan["Actual Loops"] > hedge["Actual Loops"] for plan in plans):
            yield "started again"
        yield from (node["Node Type"] for node in nodes(hedge))


@pytest.mark.parametrize("seed", range(int(os.environ.get("SEEDS", "3"))))
def test_generated_queries_give_the_same_rows(db, seed):
    generator, seen = random.Random(seed), Counter()
    for shape in 6 * list(SHAPES.values()):
        query = draw(generator, shape, is_correlated=generator.random() < 0.5)
        db.run(*(f"SET enable_{method} = {generator.random() < 0.8}" for method in METHODS))
        db.run(f"SET random_page_cost = {generator.choice([0.1, 1, 4])}")
        with db.stock():
            expected = db.rows(query)
        for budget in [1, *generator.sample(range(2, 40), 2), generator.randrange(40, 400)]:
            with forced(db, budget):
                assert db.rows(query) == expected, (budget, query)
        with forced(db, generator.randrange(1, 20)):
            seen.update(set(outcomes(db, query)))
    assert min(seen["First"], seen["Second"]) > 15 and seen["started again"] > 5, seen
    assert {"Aggregate", "Hash", "Incremental Sort", "Merge Append", "Merge Join"} <= set(seen)


@pytest.mark.parametrize("name", SHAPES)
def test_the_first_turn_may_end_at_any_row(db, name):
    query = SHAPES[name].format(
        table="items", where="i.a = 1 AND i.b > 0", direction="ASC", limit="LIMIT 3"
    )
    db.run("SET random_page_cost = 1")
    with db.stock():
        expected = db.rows(query)
    for budget in range(1, 1000):
        with forced(db, budget):
            assert db.rows(query) == expected, budget
            if budget % 20 == 0:
                hedge, *_ = hedges(db.explain(query, "ANALYZE")["Plan"])
                if hedge["Second Plan Work"] == 0:
                    break
