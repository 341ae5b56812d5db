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


PARENTS = {
    "partition": """CREATE TABLE whole (id int, a int, b int) PARTITION BY RANGE (id);
                    CREATE TABLE part PARTITION OF whole DEFAULT""",
    "child": "CREATE TABLE whole (id int, a int, b int); CREATE TABLE part () INHERITS (whole)",
}
FILL = "INSERT INTO part SELECT i, i % 20, i % 20 FROM generate_series(1, 20000) AS i; ANALYZE"
CHECK = "ALTER TABLE {} ADD CHECK (id > zero())"


@pytest.mark.parametrize("owner", ["postgres", "alice"])
@pytest.mark.parametrize(
    ("parent", "trap"),
    [("partition", TRAPS["index"]), ("partition", TRAPS["statistics"]), ("child", CHECK)],
    ids=["index", "statistics", "check"],
)
def test_advice_plans_nothing_on_another_owners_partition(db, parent, trap, owner):
    db.run(PARENTS[parent], FILL, trap.format("part"))
    db.run(f"ALTER TABLE whole OWNER TO {owner}; ALTER TABLE part OWNER TO bob")
    statements = ["SELECT FROM code_advise()", "SELECT code_train('whole')", "TABLE code_models"]
    assert runners(db, *statements, "SELECT code_drop('whole')") <= {"bob"}
    assert runners(db, "SELECT code_allow_background('whole')", worker=True) <= {"bob"}


def test_a_superusers_partition_does_not_cost_its_parent_the_advice(db):
    db.run(PARENTS["partition"], FILL, "ALTER TABLE whole OWNER TO alice")
    assert db.rows("SELECT relation::text FROM code_advise()") == [("whole",)]


def test_drawn_joins_stay_out_of_other_owners_tables(db):
    db.run(
        ORDERS,
        CUSTOMERS,
        TRAPS["index"].format("customers"),
        "CREATE TABLE lines AS SELECT id AS order_id, id % 3 AS n FROM orders",
        "SELECT code_link('lines', '{order_id}', 'orders', '{id}')",
        "SELECT code_link('customers', '{id}', 'orders', '{id}')",
        "CALL code_train_all(min_rows => 0)",
    )
    assert not runners(db, "SELECT FROM code_evaluate('orders', queries => 20, joins => 1)")


def test_a_foreign_partition_is_read_as_its_owner_and_computed_as_the_parents(db):
    db.create_twins(train=False)
    db.run(
        f"""CREATE EXTENSION postgres_fdw;
            CREATE SERVER here FOREIGN DATA WRAPPER postgres_fdw
                OPTIONS (host '{db.cluster.home}', port '5432', dbname 'postgres');
            CREATE USER MAPPING FOR PUBLIC SERVER here
                OPTIONS (user 'postgres', password_required 'false');
            CREATE TABLE whole (id int, a int, b int) PARTITION BY RANGE (id);
            CREATE FOREIGN TABLE part PARTITION OF whole DEFAULT
                SERVER here OPTIONS (table_name 'twins');
            ALTER TABLE part OWNER TO bob;
            CREATE FUNCTION only_as_postgres(int) RETURNS int IMMUTABLE LANGUAGE plpgsql
                AS $$ BEGIN ASSERT current_user = 'postgres'; RETURN $1 % 2; END $$""",
        TRAPS["statistics"].format("part"),
    )
    statements = [
        "SELECT code_train('whole', read_rows => 1000)",
        "SELECT code_train('whole', expressions => '{only_as_postgres(a)}')",
        "SELECT code_refresh('whole', 'weights')",
    ]
    assert runners(db, *statements) == {"bob"}
    assert db.planned("only_as_postgres(a) = 1 AND b = 1", "whole") == 500
