"""Other extensions that take part in planning, loaded before and after this one."""

import pytest

from client import q_error
from support import PRELOADED, nodes, shop

# A twentieth of the rows, which PostgreSQL takes for a four-hundredth.
PAIR = "a = 1 AND b = 1"
NEAREST = "SELECT id FROM items WHERE {} ORDER BY embedding <-> '[0.5, 0.5]' LIMIT 5"


@pytest.fixture(params=[1, -1], ids=["code first", "code last"])
def beside(request, installation, shared_database):
    """`beside(neighbour, fill)` connects to a database of a cluster that has loaded both."""
    connections = []

    def beside(neighbour, fill):
        if not (installation.lib / f"{neighbour}.so").exists():
            pytest.skip(f"this server has no {neighbour}")
        connections.append(shared_database(fill, ",".join(["code", neighbour][:: request.param])))
        return connections[-1]

    yield beside
    assert not [warning for db in connections for warning in db.warnings()]


def create_owned_items(db):
    db.run(
        """CREATE EXTENSION hypopg;
           CREATE TABLE owners AS SELECT i AS id, i <= 5 AS is_big
           FROM generate_series(1, 500) AS i;
           ALTER TABLE owners ADD PRIMARY KEY (id);
           CREATE TABLE items AS SELECT i AS id, i % 20 AS a, i % 20 AS b, i > 19600 AS is_open,
               1 + abs(hashint4(i)) % CASE i % 2 WHEN 0 THEN 5 ELSE 500 END AS owner
           FROM generate_series(1, 20000) AS i;
           ALTER TABLE items ADD FOREIGN KEY (owner) REFERENCES owners""",
        "VACUUM ANALYZE",
        "CALL code_train_all()",
    )


@pytest.fixture
def hypopg(beside):
    return beside("hypopg", create_owned_items)


def imagine(db, definition):
    return db.value("SELECT indexname FROM hypopg_create_index(%s)", f"CREATE {definition}")


def indexes(db, query):
    return [(n["Index Name"], n["Plan Rows"]) for n in nodes(db.plan(query)) if "Index Name" in n]


@pytest.mark.parametrize(
    "definition",
    [
        "INDEX ON items (a, b)",
        "INDEX ON items (a) WHERE b = 1",
        "INDEX ON items (b) INCLUDE (id) WHERE a = 1",
        f"INDEX ON items (id) WHERE {PAIR}",
    ],
)
def test_a_hypothetical_index_gets_the_models_rows(hypopg, definition):
    hypopg.run("SET enable_seqscan = off")
    name = imagine(hypopg, definition)
    assert indexes(hypopg, f"SELECT * FROM items WHERE {PAIR}") == [(name, 1000)]


def test_a_hypothetical_index_is_chosen_where_it_finds_few_rows(hypopg):
    name = imagine(hypopg, "INDEX ON items (a, b)")
    query = "SELECT * FROM items WHERE a < 10 AND b >= 10"
    assert indexes(hypopg, query) == [(name, 1)]
    # It does not exist, so a query that is run must not use it.
    assert hypopg.rows(query) == []


def test_a_walk_along_a_hypothetical_index_is_costed_by_where_the_rows_lie(hypopg):
    by_id = imagine(hypopg, "INDEX ON items (id)")
    query = "SELECT * FROM items WHERE is_open ORDER BY id {} LIMIT 5"
    with hypopg.stock():
        assert [name for name, _ in indexes(hypopg, query.format("ASC"))] == [by_id]
    assert indexes(hypopg, query.format("ASC")) == []
    assert indexes(hypopg, query.format("DESC")) == [(by_id, 400)]


def test_a_join_through_a_hypothetical_index_keeps_its_estimate(hypopg):
    hypopg.run(
        "SET enable_hashjoin = off", "SET enable_mergejoin = off", "SET enable_memoize = off"
    )
    name = imagine(hypopg, "INDEX ON items (owner)")
    join = "FROM items JOIN owners o ON o.id = owner WHERE is_big"
    assert name in dict(indexes(hypopg, f"SELECT {join}"))
    planned = hypopg.plan(f"SELECT {join}")["Plan Rows"]
    assert q_error(planned, hypopg.value(f"SELECT count(*) {join}")) < 1.1


@pytest.mark.parametrize(
    "definition",
    [
        "UNIQUE INDEX ON items (id)",
        "INDEX ON items ((a + b))",
        "INDEX ON items USING brin (id)",
    ],
)
def test_everything_works_while_an_index_is_imagined(hypopg, definition):
    imagine(hypopg, definition)
    hypopg.run("SELECT code_refresh('items', 'full')")
    for predicate in [PAIR, "id = 7", f"{PAIR} AND id <= 2000", "a + b = 2 AND id = 1"]:
        query = f"SELECT id FROM items WHERE {predicate}"
        rows = hypopg.count(predicate, "items")
        assert q_error(hypopg.plan(query)["Plan Rows"], rows) < 1.2, predicate
        assert hypopg.plan(f"SELECT min(id) FROM items WHERE {predicate}")["Plan Rows"] == 1
        assert hypopg.rows("SELECT * FROM code_explain(%s)", query)
        assert hypopg.value("SELECT code_buffers FROM code_compare(%s, true)", [query]) > 0


def test_a_generic_plan_may_use_a_hypothetical_index(hypopg):
    name = imagine(hypopg, "INDEX ON items (id)")
    hypopg.run("PREPARE by_id (int) AS SELECT * FROM items WHERE id = $1 AND a = 1")
    for _ in range(8):
        assert indexes(hypopg, "EXECUTE by_id(1)") == [(name, 1)]


def create_embedded_items(db):
    db.run(
        """CREATE EXTENSION vector;
           CREATE TABLE items AS SELECT i AS id, i % 20 AS a, i % 20 AS b, ARRAY[
               abs(hashint4(i)) % 9973 / 9973.0, abs(hashint4(-i)) % 9973 / 9973.0]::vector(2)
               AS embedding
           FROM generate_series(1, 10000) AS i;
           CREATE INDEX by_pair ON items (a, b);
           CREATE INDEX nearest ON items USING hnsw (embedding vector_l2_ops)
               WITH (m = 4, ef_construction = 8)""",
        "VACUUM ANALYZE",
        "SELECT code_train('items')",
    )


@pytest.fixture
def pgvector(beside):
    return beside("vector", create_embedded_items)


def test_a_table_with_vectors_is_estimated(pgvector):
    assert pgvector.planned(PAIR, "items") == 500
    assert pgvector.model("state", "items") == "ready"


def test_a_search_for_the_nearest_keeps_its_index(pgvector):
    query = NEAREST.format("a < 15 AND b < 15")
    assert indexes(pgvector, query) == [("nearest", 7500)]
    with pgvector.stock():
        expected = pgvector.rows(query)
    assert pgvector.rows(query) == expected and len(expected) == 5


def test_a_search_among_few_rows_is_exact(pgvector):
    """The approximate index would give up before it met the one row."""
    query = NEAREST.format("a <= 10 AND b >= 10 AND (a <> 10 OR id = 10)")
    with pgvector.stock():
        assert "nearest" in dict(indexes(pgvector, query))
    assert "nearest" not in dict(indexes(pgvector, query))
    assert pgvector.rows(query) == [(10,)]


def test_cores_own_search_for_the_nearest_keeps_its_index(db):
    """It is planned as pgvector's is, and every server has it."""
    db.run(
        """CREATE TABLE items AS SELECT i AS id, i % 20 AS a, i % 20 AS b,
               point(hashint4(i), hashint4(-i)) AS spot FROM generate_series(1, 10000) AS i;
           CREATE INDEX nearest ON items USING gist (spot)""",
        "ANALYZE items",
        "SELECT code_train('items')",
    )
    query = "SELECT id FROM items WHERE {} ORDER BY spot <-> '(0, 0)' LIMIT 5"
    assert indexes(db, query.format("a < 15 AND b < 15")) == [("nearest", 7500)]
    assert indexes(db, query.format("a < 10 AND b >= 10")) == []


@pytest.mark.parametrize("libraries", ["code,timescaledb", "timescaledb,code"])
def test_a_hypertable_is_joined_along_its_link(installation, start, libraries):
    """TimescaleDB adds the chunks only after the first table has got its paths."""
    if not (installation.lib / "timescaledb.so").exists():
        pytest.skip("this server has no timescaledb")
    loaded = {"shared_preload_libraries": libraries, "timescaledb.telemetry_level": "off"}
    db = start(PRELOADED | loaded)
    shop.create_pair(
        db,
        "CREATE EXTENSION timescaledb",
        "SELECT create_hypertable('orders', by_range('id', 4000), migrate_data => true)",
    )
    shop.train(db, "customers", "orders")
    shop.assert_learned(db)
    shop.assert_learned(db, "orders o JOIN customers c ON o.customer_id = c.id WHERE tier = 'gold'")
