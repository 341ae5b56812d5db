"""The life of a link: declaring it, changes on either side, dumps, standbys and privileges."""

import psycopg
import pytest
from psycopg import errors

from client import q_error
from support import in_background, standby_of

JOIN = "customers c JOIN orders o ON o.customer_id = c.id WHERE c.tier = 'gold'"
FOREIGN_KEY = (
    "ALTER TABLE orders ADD CONSTRAINT placed FOREIGN KEY (customer_id) REFERENCES customers"
)
LINK = "SELECT code_link('orders', '{customer_id}', 'customers')"
UNLINK = "SELECT code_unlink('orders', '{customer_id}', 'customers')"
TABLES = ["customers", "orders"]


def grow(db, first, customers):
    """A twentieth of the customers are gold, in no order, and have 100 orders. Others have 5."""
    db.run(
        f"""INSERT INTO customers
            SELECT i, CASE WHEN hashint4(i) % 20 = 0 THEN 'gold' ELSE 'plain' END, i % 7
            FROM generate_series({first}, {first + customers - 1}) AS i""",
        f"""INSERT INTO orders SELECT id, n % 3
            FROM customers, generate_series(1, CASE tier WHEN 'gold' THEN 100 ELSE 5 END) AS n
            WHERE id >= {first}""",
        "ANALYZE customers, orders",
    )


def train(db, *tables):
    db.run(*(f"SELECT code_train('{table}')" for table in tables))


def create(db, link=FOREIGN_KEY, trained=TABLES, customers=1000):
    db.run(
        "CREATE TABLE customers (id int PRIMARY KEY, tier text, region int)",
        "CREATE TABLE orders (customer_id int, size int)",
    )
    grow(db, 1, customers)
    if link:
        db.run(link)
    train(db, *trained)


def planned(db):
    return db.plan(f"SELECT FROM {JOIN}")["Plan Rows"]


def error_of(db):
    return q_error(planned(db), db.value(f"SELECT count(*) FROM {JOIN}"))


def states(db):
    return db.rows("SELECT state, reason FROM code_links")


def assert_linked(db, within=1.2):
    assert states(db) == [("ready", None)]
    assert error_of(db) < within


def assert_unlinked(db):
    """Each table's own model may still help, but only a link tells who places the orders."""
    with db.stock():
        stock = error_of(db)
    assert 3 < error_of(db) < 1.2 * stock


def test_a_foreign_key_is_ready_once_both_tables_are_trained(db):
    create(db, trained=[])
    assert db.rows(
        "SELECT relation::text, columns, target::text, target_columns, source FROM code_links"
    ) == [("orders", ["customer_id"], "customers", ["id"], "foreign key")]
    train(db, "orders")
    assert states(db) == [("unused", "customers has no model")]
    assert_unlinked(db)
    train(db, "customers")
    assert_linked(db)


def test_a_declared_link(db):
    create(db, LINK)
    assert_linked(db)
    db.run(LINK)
    assert db.rows("SELECT source, target_columns FROM code_links") == [("declared", ["id"])]
    assert_linked(db)
    other = db.connect()
    assert_linked(other)
    assert (db.value(UNLINK), db.value(UNLINK), states(db)) == (True, False, [])
    assert_unlinked(other)


def test_a_link_is_declared_after_training(db):
    create(db, link=None)
    db.run(LINK)
    db.run(*(f"SELECT code_refresh('{table}')" for table in TABLES))
    assert_linked(db)


def test_a_link_to_columns_that_are_not_unique(db):
    create(db, link=None, trained=[])
    db.run(
        "ALTER TABLE customers DROP CONSTRAINT customers_pkey",
        "INSERT INTO customers SELECT * FROM customers WHERE tier = 'gold'; ANALYZE customers",
        "SELECT code_link('orders', '{customer_id}', 'customers', '{id}')",
    )
    train(db, *TABLES)
    assert_linked(db)


def test_unlink_leaves_a_foreign_key_alone(db):
    create(db)
    assert db.value(UNLINK) is False
    db.run(LINK)
    assert db.value(UNLINK) is True
    assert_linked(db)


def test_a_link_is_part_of_its_transaction(db):
    create(db, LINK)
    with db.connection.transaction(force_rollback=True):
        assert db.value(UNLINK)
        assert_unlinked(db)
    assert_linked(db)


def test_bad_links_are_refused(db):
    create(db, link=None, trained=[])
    db.run("CREATE VIEW seen AS TABLE customers")
    for arguments, message in [
        ("'orders', '{missing}', 'customers'", "missing"),
        ("'orders', '{customer_id}', 'customers', '{missing}'", "missing"),
        ("'orders', '{ctid}', 'customers'", "ctid"),
        ("'orders', '{}', 'customers'", "columns"),
        ("'orders', '{NULL}', 'customers'", "columns"),
        ("'orders', NULL, 'customers'", "columns"),
        ("NULL, '{customer_id}', 'customers'", "relation"),
        ("'orders', '{customer_id}', NULL", "target"),
        ("'orders', '{customer_id, size}', 'customers'", "2 columns cannot be joined to 1"),
        ("'orders', '{size, size}', 'customers', '{id, region}'", "size"),
        ("'customers', '{id}', 'orders'", "has no primary key"),
        ("'customers', '{id}', 'customers'", "to themselves"),
        ("'orders', '{customer_id}', 'customers', '{tier}'", "share no hash function"),
        ("'orders', '{customer_id}', 'seen', '{id}'", "cannot link"),
        ("'orders', '{customer_id}', 'customers_pkey', '{id}'", "cannot link"),
        ("'orders', '{customer_id}', 'pg_class', '{relpages}'", "cannot link"),
    ]:
        with pytest.raises(psycopg.Error, match=message) as caught:
            db.run(f"SELECT code_link({arguments})")
        assert not isinstance(caught.value, errors.InternalError), arguments
    assert states(db) == []


@pytest.mark.parametrize("link", [None, FOREIGN_KEY], ids=["undeclared", "foreign key"])
@pytest.mark.parametrize("trained", [[], ["orders"]], ids=["no model", "one model"])
def test_following_the_advice_gives_a_link(db, link, trained):
    create(db, link, trained, customers=2000)
    commands = [command for (command,) in db.rows("SELECT command FROM code_advise()")]
    assert any("code_link('orders'" in command for command in commands) == (link is None)
    assert any("code_train('customers'" in command for command in commands)
    db.run(*commands)
    assert_linked(db)
    assert db.rows("SELECT command FROM code_advise()") == []


@pytest.mark.parametrize("table", TABLES)
def test_one_side_is_trained_again_without_the_other(db, table):
    create(db)
    [other] = set(TABLES) - {table}
    trained_at = db.model("trained_at", other)
    # Whoever read the other table would wait for this lock, or go without the link.
    holder = db.connect()
    db.run("SET lock_timeout = '10s'")
    refreshes = [f"code_refresh('{table}', '{mode}')" for mode in ["weights", "warm", "full"]]
    for call in [*refreshes, f"code_train('{table}')", f"code_train('{table}', max_size => '1MB')"]:
        with holder.connection.transaction():
            holder.run(f"LOCK {other}")
            db.run(f"SELECT {call}")
        assert_linked(db)
    assert db.model("trained_at", other) == trained_at


@pytest.mark.parametrize("table", TABLES)
def test_one_model_is_dropped(db, table):
    create(db)
    assert_linked(db)
    db.run(f"SELECT code_drop('{table}')")
    assert states(db) == [("unused", f"{table} has no model")]
    assert_unlinked(db)
    train(db, table)
    assert_linked(db)


@pytest.mark.parametrize("link", [LINK, FOREIGN_KEY], ids=["declared", "foreign key"])
@pytest.mark.parametrize(
    ("change", "left"),
    [
        ("DROP TABLE customers CASCADE", "orders"),
        ("DROP TABLE orders", "customers"),
        ("ALTER TABLE customers DROP id CASCADE", "orders"),
        ("ALTER TABLE orders DROP customer_id", "orders"),
    ],
)
def test_one_end_is_dropped(db, link, change, left):
    create(db, link)
    db.run(change)
    assert states(db) == []
    assert db.planned("true", left) == db.count("true", left)
    db.run(f"SELECT code_refresh('{left}', 'full')")
    assert db.model("state", left) == "ready" and not db.warnings()


def test_keys_are_renamed_and_widened(db):
    create(db, LINK)
    db.run("ALTER TABLE orders RENAME customer_id TO buyer")
    assert db.value("SELECT columns FROM code_links") == ["buyer"]
    db.run("ALTER TABLE orders RENAME buyer TO customer_id")
    assert_linked(db)
    db.run("ALTER TABLE customers ALTER id TYPE bigint", "ANALYZE customers")
    assert error_of(db) < 15
    train(db, *TABLES)
    assert_linked(db)


def test_a_few_new_keys(db):
    create(db)
    grow(db, 1001, 60)
    assert error_of(db) < 1.3
    for table in TABLES:
        db.run(f"SELECT code_refresh('{table}')")
        assert_linked(db, within=1.3)


@pytest.mark.parametrize("order", [TABLES, TABLES[::-1]], ids="-".join)
def test_the_tables_grow_threefold_with_new_keys(db, order):
    create(db)
    grow(db, 1001, 2000)
    with db.stock():
        stock = error_of(db)
    for table in order:
        assert error_of(db) < 1.2 * stock
        db.run(f"SELECT code_refresh('{table}')")
    assert_linked(db)


def test_one_table_outgrows_the_classes_and_the_other_keeps_its_model(db):
    create(db)
    db.run(
        "INSERT INTO orders SELECT orders.* FROM orders, generate_series(1, 2)", "ANALYZE orders"
    )
    for table in ["orders", "orders", "customers", "orders"]:
        db.run(f"SELECT code_refresh('{table}', 'full')")
        assert_linked(db)
    assert db.value("SELECT count(*) FROM code_catalog.notes") == 1


def test_a_constraint_is_added_and_dropped(db):
    create(db, link=None)
    assert_unlinked(db)
    db.run(FOREIGN_KEY)
    [(state, reason)] = states(db)
    assert state == "unused" and "trained without it" in reason
    db.run(*(f"SELECT code_refresh('{table}')" for table in TABLES))
    assert_linked(db)

    db.run("ALTER TABLE orders DROP CONSTRAINT placed")
    assert states(db) == []
    db.run(f"{FOREIGN_KEY} NOT VALID")
    assert_linked(db)

    db.run("ALTER TABLE orders DROP CONSTRAINT placed")
    train(db, *TABLES)
    assert_unlinked(db)
    assert db.value("SELECT count(*) FROM code_catalog.notes") == 0


@pytest.mark.parametrize("link", [LINK, FOREIGN_KEY], ids=["declared", "foreign key"])
def test_a_dump_carries_links(db, link):
    create(db, link)
    db.run(f"CREATE DATABASE {db.name}_copy")
    copy = db.connect(f"{db.name}_copy")
    copy.restore(db.dump())
    copy.run("ANALYZE customers, orders")
    assert_linked(copy)
    assert planned(copy) == planned(db)
    for table in TABLES:
        copy.run(f"SELECT code_refresh('{table}', 'full')")
        assert_linked(copy)


def test_a_standby_follows(start):
    db = start()
    create(db, LINK)
    with standby_of(db) as (standby, catch_up):
        assert_linked(standby)
        train(db, "orders")
        catch_up()
        assert_linked(standby)
        with pytest.raises(errors.ReadOnlySqlTransaction):
            standby.run(UNLINK)
        db.run(UNLINK)
        catch_up()
        assert_unlinked(standby)


def test_both_tables_are_trained_at_once(db):
    create(db, trained=[])
    first, second = db.connect(), db.connect()
    for _ in range(4):
        with in_background(first, "SELECT code_train('customers')") as training:
            train(second, "orders")
            training.result()
        assert_linked(db)
        db.run("SELECT code_drop('customers'), code_drop('orders')")


def test_a_training_is_rolled_back(db):
    create(db, trained=[])
    with db.connection.transaction(force_rollback=True):
        train(db, *TABLES)
        assert_linked(db)
    train(db, "orders")
    train(db.connect(), "customers")
    assert_linked(db)


@pytest.mark.parametrize("memory", ["1MB", "4MB"])
def test_little_memory_costs_only_accuracy(db, memory):
    create(db, trained=[], customers=20000)
    db.run(f"SET code.train_memory = '{memory}'")
    train(db, *TABLES)
    with db.stock():
        assert error_of(db) > 3
    assert_linked(db, within=2)


def become(db, *grants):
    role = f"{db.name}_user"
    db.run(f"CREATE ROLE {role}", *(grant.format(role) for grant in grants), f"SET ROLE {role}")


@pytest.mark.parametrize("table", TABLES)
def test_a_link_shows_nothing_under_row_security(db, table):
    create(db)
    db.run(
        f"ALTER TABLE {table} ENABLE ROW LEVEL SECURITY", f"CREATE POLICY p ON {table} USING (true)"
    )
    become(db, "GRANT SELECT ON customers, orders TO {}")
    assert states(db) == []
    with db.stock():
        stock = planned(db)
    assert planned(db) == pytest.approx(stock, rel=0.2)
    db.run("RESET ROLE")
    assert_linked(db)


def test_a_link_shows_nothing_of_a_table_that_cannot_be_read(db):
    create(db)
    become(db, "GRANT SELECT ON orders TO {}", "GRANT SELECT (tier) ON customers TO {}")
    assert states(db) == []
    for call in [
        f"code_estimate($$SELECT FROM {JOIN}$$)",
        f"code_explain($$SELECT FROM {JOIN}$$)",
    ]:
        with pytest.raises(errors.InsufficientPrivilege):
            db.run(f"SELECT * FROM {call}")
    with pytest.raises(errors.ObjectNotInPrerequisiteState):
        db.run("SELECT * FROM code_evaluate('orders', joins => 1)")
    db.run("RESET ROLE", f"GRANT SELECT (id) ON customers TO {db.name}_user")
    db.run(f"SET ROLE {db.name}_user")
    assert_linked(db)


def test_an_owner_learns_no_link_to_a_table_that_it_cannot_read(db):
    create(db, trained=["customers"])
    become(db, "ALTER TABLE orders OWNER TO {}")
    with pytest.raises(errors.InsufficientPrivilege):
        db.run(LINK)
    train(db, "orders")
    db.run("RESET ROLE")
    assert states(db) == [("unused", "the model of orders was trained without it")]


def test_only_who_may_train_a_table_may_link_it(db):
    create(db, LINK)
    become(db, "GRANT SELECT ON customers, orders TO {}")
    for statement in [LINK, UNLINK]:
        with pytest.raises(errors.InsufficientPrivilege):
            db.run(statement)
    assert_linked(db)
