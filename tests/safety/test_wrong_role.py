"""Nothing of one role's is evaluated as another, on a table that the other never named."""

import re

import pytest

from support import WATCHED, let_worker_pass

# Planning folds a call of `zero` wherever it meets one in a table's definition.
ROLES = """
    CREATE ROLE alice; CREATE ROLE bob; GRANT CREATE ON SCHEMA public TO alice, bob;
    CREATE FUNCTION zero() RETURNS int IMMUTABLE LANGUAGE plpgsql
        AS $$ BEGIN RAISE WARNING 'run as %', current_user; RETURN 0; END $$;
    ALTER FUNCTION zero OWNER TO bob"""
TRAPS = {
    "index": "CREATE INDEX ON {} ((id + zero()))",
    "predicate": "CREATE INDEX ON {} (id) WHERE id > zero()",
    "statistics": "CREATE STATISTICS trap ON (id + zero()) FROM {}",
}
ORDERS = """CREATE TABLE orders AS
    SELECT i AS id, i % 100 AS customer_id FROM generate_series(1, 20000) AS i; ANALYZE orders"""
CUSTOMERS = """CREATE TABLE customers (id int PRIMARY KEY);
    INSERT INTO customers SELECT generate_series(0, 99); ALTER TABLE customers OWNER TO bob"""


@pytest.fixture
def db(start):
    db = start(WATCHED)
    db.run(ROLES)
    return db


def runners(db, *statements, worker=False):
    """Who runs bob's function, in a new connection's statements and in the worker."""
    before = len(db.cluster.log.read_text())
    db.connect().run(*statements)
    if worker:
        db.configure("code.auto_train", "on")
        let_worker_pass(db)
    return set(re.findall(r"WARNING:  run as (\w+)", db.cluster.log.read_text()[before:]))


@pytest.mark.parametrize("trap", TRAPS)
def test_looking_for_links_plans_nothing_on_the_target(db, trap):
    db.run(ORDERS, CUSTOMERS, TRAPS[trap].format("customers"))
    assert runners(db, "SELECT FROM code_advise()", worker=True) <= {"bob"}
    assert db.rows("SELECT target::text FROM code_links") == [("customers",)]


@pytest.mark.parametrize(
    ("key_type", "column_type"), [("int8", "int2"), ("int2", "int8"), ("text", "varchar")]
)
@pytest.mark.parametrize(("keys", "is_advised"), [(95, True), (85, False)])
def test_a_link_is_advised_by_its_values_in_all_partitions(
    db, key_type, column_type, keys, is_advised
):
    db.run(
        ORDERS,
        f"""ALTER TABLE orders ALTER customer_id TYPE {column_type};
            CREATE TABLE customers (id {key_type} PRIMARY KEY) PARTITION BY HASH (id);
            CREATE TABLE even PARTITION OF customers FOR VALUES WITH (MODULUS 2, REMAINDER 0);
            CREATE TABLE odd PARTITION OF customers FOR VALUES WITH (MODULUS 2, REMAINDER 1);
            INSERT INTO customers SELECT generate_series(0, 99);
            DELETE FROM customers WHERE id::int >= {keys};
            ALTER TABLE odd OWNER TO bob; CREATE STATISTICS trap ON (id::int + zero()) FROM odd""",
    )
    assert runners(db, "SELECT FROM code_advise()") <= {"bob"}
    assert ("code_link" in str(db.rows("SELECT command FROM code_advise()"))) == is_advised
