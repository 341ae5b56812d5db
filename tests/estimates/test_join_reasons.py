"""The note on a join that is left to PostgreSQL gives the real reason."""

import pytest

from support import shop
from support.shop import JOINED

LINK = "along a link, by key classes"
FIXED = "both sides are filtered to one value of the key, so their rows are multiplied"
NO_MODEL = "no valid model holds this table's rows"
# Five linked tables that all meet at one customer.
STAR = f"""{JOINED} JOIN reviews r ON r.customer_id = c.id JOIN orders paid ON paid.payer_id = c.id
           JOIN customers referred ON referred.referrer_id = c.id"""


def create_tables(db):
    shop.create_all(db)
    db.run("CREATE TABLE plain AS TABLE customers", "ANALYZE plain")


def notes(db, source):
    joins = "SELECT note FROM code_explain(%s) WHERE kind = 'join'"
    return [note for (note,) in db.rows(joins, f"SELECT FROM {source}")]


@pytest.mark.parametrize("search", ["geqo = off", "geqo_threshold = 2", "join_collapse_limit = 1"])
def test_five_linked_tables(shared_database, search):
    db = shared_database(create_tables)
    db.run(f"SET {search}")
    assert notes(db, STAR) == [LINK] * 4
    assert notes(db, f"{STAR} WHERE c.id = 7") == [FIXED] * 4


@pytest.mark.parametrize(
    ("source", "note"),
    [
        ("customers c LEFT JOIN reviews r ON r.customer_id = c.id WHERE c.id = 7", FIXED),
        (f"{JOINED} WHERE c.id = (SELECT 7)", FIXED),
        (f"{JOINED} WHERE o.id = 7", "unique keys find every row, so no estimate is needed"),
        ("customers, regions", "no clause joins its two sides, so their rows are multiplied"),
        (
            "customers c JOIN regions r ON r.id < c.region_id",
            "it joins on something other than two equal columns",
        ),
        (
            "customers c JOIN regions r ON r.id = c.region_id + 1",
            "it joins on something other than two equal columns",
        ),
        ("orders o JOIN plain p ON p.id = o.customer_id", f"p: {NO_MODEL}"),
        ("orders o FULL JOIN plain p ON p.id = o.customer_id", f"p: {NO_MODEL}"),
        (
            "orders o JOIN generate_series(1, 9) AS n ON n = o.id",
            "n: it is a function's or a subquery's column that no model knows",
        ),
        (
            "orders o JOIN (SELECT id * 2 AS id FROM customers LIMIT 9) AS few ON few.id = o.id",
            "few: it is a function's or a subquery's column that no model knows",
        ),
        (
            "orders o JOIN customers c TABLESAMPLE SYSTEM (50) ON c.id = o.customer_id",
            "c: TABLESAMPLE is not estimated",
        ),
        ("orders o LEFT JOIN reviews r ON false", "PostgreSQL has proved one side empty"),
        (f"{JOINED} WHERE false", "PostgreSQL has proved it empty"),
    ],
)
def test_the_query_is_the_reason(shared_database, source, note):
    assert notes(shared_database(create_tables), source) == [note]


def test_a_setting_is_the_reason(shared_database):
    db = shared_database(create_tables)
    db.run("SET code.enable_groups = off")
    assert notes(db, "orders o JOIN regions r ON r.id = o.id") == [
        "it follows no usable link, and code.enable_groups is off"
    ]


POLICY = """ALTER TABLE twins ENABLE ROW LEVEL SECURITY; CREATE POLICY shown ON twins USING (true);
            GRANT SELECT ON twins, others TO {role}"""


@pytest.mark.parametrize(
    ("change", "note"),
    [
        ("UPDATE twins SET b = id / 20 % 20", "t: the model is stale"),
        ("UPDATE twins SET id = -id", "t.id: the column has drifted from the model"),
        ("SELECT code_train('twins', '{{a, b}}')", "t.id: the column is not in the model"),
        (f"{POLICY}; SET ROLE {{role}}", "t: row security is in force"),
        (
            f"{POLICY}; SELECT code_allow_row_security('twins'); SET ROLE {{role}}",
            "t.id: row security is in force",
        ),
        (
            """GRANT SELECT ON others TO {role}; GRANT SELECT (id) ON twins TO {role};
               SET ROLE {role}""",
            "t: no privilege to select the column from the trained relation",
        ),
    ],
    ids=["stale", "drifted", "left out", "row security", "opted in", "privilege"],
)
def test_a_table_is_the_reason(db, change, note):
    source, role = "twins t JOIN others o USING (id)", f"{db.name}_reader"
    db.create_twins()
    db.create_twins("others")
    assert notes(db, source) == ["by the columns' values and distinct counts"]
    db.run(f"CREATE ROLE {role}", change.format(role=role))
    assert notes(db, source) == [note]


def test_a_partition_is_the_reason(db):
    db.create_twins()
    db.run(
        """CREATE TABLE parts (LIKE twins) PARTITION BY RANGE (id);
           CREATE TABLE early PARTITION OF parts FOR VALUES FROM (0) TO (5000);
           CREATE TABLE late PARTITION OF parts DEFAULT;
           INSERT INTO parts TABLE twins; ANALYZE parts""",
        "SELECT code_train('early')",
    )
    source = "parts p JOIN twins t USING (id)"
    assert notes(db, source) == [f"late p: {NO_MODEL}"]
    db.run("SET enable_partitionwise_join = on")
    assert notes(db, "parts p JOIN parts q USING (id)") == [f"late p: {NO_MODEL}"] * 2
    db.run("SELECT code_train('late')")
    assert notes(db, source) == ["p: no one model holds all its partitions or children"]
