"""A link gives no wrong estimate when its tables change, and never widens what a role sees."""

import pytest
from psycopg import errors

from client import q_error
from support.shop import (
    GOLD,
    JOINED,
    assert_learned,
    assert_no_worse,
    counted,
    create_pair,
    planned,
    stock,
    train,
)

TABLES = ["customers", "orders"]
UNCHECKED = "ALTER TABLE orders DROP CONSTRAINT placed"
DECLARED = "SELECT code_link('orders', '{customer_id}', 'customers')"
SOURCES = [
    JOINED,
    GOLD,
    f"{JOINED} WHERE c.tier = 'new'",
    "customers c WHERE NOT EXISTS (SELECT FROM orders WHERE customer_id = c.id)",
]
CHANGES = {
    "orders of idle customers": "INSERT INTO orders SELECT 20000 + i, 1501 + i % 500, NULL, 'small'"
    " FROM generate_series(1, 2000) AS i",
    "orders move": "UPDATE orders SET customer_id = 2001 - customer_id",
    "tiers move": "UPDATE customers SET tier = CASE WHEN id > 1960 THEN 'gold'"
    " WHEN id <= 500 THEN 'new' ELSE 'plain' END",
    "heavy keys go": "DELETE FROM orders WHERE customer_id <= 40",
    "all keys are new": "UPDATE customers SET id = id + 5000;"
    " UPDATE orders SET customer_id = customer_id + 5000",
    "reloaded": "CREATE TEMP TABLE old AS TABLE orders; TRUNCATE orders;"
    " INSERT INTO orders SELECT id, 1 + id % 2000, payer_id, size FROM old",
}


@pytest.mark.parametrize("order", [TABLES, TABLES[::-1]], ids="-".join)
@pytest.mark.parametrize("change", CHANGES)
def test_refreshing_after_a_change_leaves_no_wrong_join(db, change, order):
    create_pair(db, UNCHECKED, DECLARED)
    train(db, *TABLES)
    db.run(CHANGES[change], "SELECT pg_stat_force_next_flush()", "ANALYZE customers, orders")
    wrong = []
    for stage in ["changed", *order]:
        if stage in TABLES:
            db.run(f"SELECT code_refresh('{stage}')")
        for source in SOURCES:
            ours, theirs, truth = planned(db, source), stock(db, source), counted(db, source)
            allowed = 2 if stage == order[-1] else 10 * q_error(theirs, truth)
            if q_error(ours, truth) > allowed and abs(ours - truth) > 50:
                wrong.append(f"{stage}: {source}: {ours}, PostgreSQL {theirs}, true {truth}")
    assert not wrong, "\n".join(wrong)


def test_the_newest_keys_are_joined_before_any_refresh(db):
    create_pair(db)
    train(db, *TABLES)
    db.run(
        """INSERT INTO customers SELECT i, 'plain' FROM generate_series(2001, 2150) AS i;
           INSERT INTO orders SELECT 20000 + i, 2001 + i % 150 FROM generate_series(1, 900) AS i""",
        "SELECT pg_stat_force_next_flush()",
        "ANALYZE customers, orders",
    )
    for where in ["c.id > 2000", "o.id > 20000", "c.id > 2000 AND o.id > 20000"]:
        source = f"{JOINED} WHERE {where}"
        truth = counted(db, source)
        assert q_error(planned(db, source), truth) <= 3 * q_error(stock(db, source), truth), where


def test_a_prepared_join_sees_a_neighbours_new_model(db):
    create_pair(db)
    train(db, "orders")
    db.run(f"PREPARE q AS SELECT FROM {GOLD}", "EXECUTE q")
    before = db.plan("EXECUTE q")["Plan Rows"]
    train(db.connect(), "customers")
    assert before != db.plan("EXECUTE q")["Plan Rows"] == planned(db)


def test_a_copy_of_the_referenced_table_is_not_taken_for_it(db):
    create_pair(db, UNCHECKED, DECLARED)
    train(db, *TABLES)
    db.run(
        """ALTER TABLE customers RENAME TO former;
           CREATE TABLE customers AS SELECT 2001 - id AS id, tier FROM former; ANALYZE customers"""
    )
    train(db, "customers")
    assert_no_worse(db)
    assert_learned(db, GOLD.replace("customers", "former"))


@pytest.fixture
def role(db):
    name = f"{db.name}_role"
    create_pair(db, f"CREATE ROLE {name}")
    return name


def test_a_security_barrier_hides_the_join(db, role):
    db.run(f"CREATE VIEW guarded WITH (security_barrier) AS SELECT tier FROM {JOINED}")
    db.run(f"GRANT SELECT ON guarded TO {role}")
    train(db, *TABLES)
    db.run(f"SET ROLE {role}")
    source = "guarded WHERE tier = 'gold'"
    assert planned(db, source) == stock(db, source)


def test_siblings_tell_nothing_of_a_hidden_parent(db, role):
    db.run(f"GRANT SELECT ON orders TO {role}")
    train(db, *TABLES)
    query = "SELECT FROM orders a JOIN orders b USING (customer_id) WHERE a.size = 'large'"
    note = "SELECT note FROM code_explain(%s) WHERE kind = 'join'"
    assert "along a link" in db.value(note, query)
    db.run(f"SET ROLE {role}")
    assert "along a link" not in db.value(note, query)
    assert db.rows("TABLE code_links") == []
    assert "customers" not in str(db.rows("TABLE code_columns") + db.rows("TABLE code_blocks"))
    assert "customers" not in str(db.rows("SELECT * FROM code_advise(0)"))


@pytest.mark.parametrize("table", TABLES)
def test_a_lookup_tells_nothing_under_row_security(db, role, table):
    db.run(
        f"GRANT SELECT ON customers, orders TO {role}",
        f"ALTER TABLE {table} ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON {table} USING (id > 9)",
    )
    train(db, *TABLES)
    lookup = "orders WHERE customer_id = (SELECT id FROM customers WHERE id <= {0} AND id >= {0})"
    assert planned(db, lookup.format(1)) > 100 * planned(db, lookup.format(1999))
    db.run(f"SET ROLE {role}")
    assert planned(db, lookup.format(1)) == planned(db, lookup.format(2))
    assert planned(db, lookup.format(1)) == planned(db, lookup.format(1999))


def test_a_revoked_privilege_ends_the_link_at_once(db, role):
    db.run(f"GRANT SELECT ON customers, orders TO {role}")
    train(db, *TABLES)
    reader = db.connect()
    reader.run(f"SET ROLE {role}")
    assert_learned(reader)
    db.run("ALTER TABLE customers ENABLE ROW LEVEL SECURITY")
    db.run("CREATE POLICY p ON customers USING (true)")
    assert planned(reader) == pytest.approx(stock(reader), rel=0.1)


@pytest.mark.parametrize("own", TABLES)
def test_training_reads_no_table_that_the_owner_may_not(db, role, own):
    (other,) = set(TABLES) - {own}
    db.run(f"ALTER TABLE {own} OWNER TO {role}")

    def rows_read():
        db.run("SELECT pg_stat_force_next_flush()")
        read = "SELECT heap_blks_read + heap_blks_hit FROM pg_statio_user_tables WHERE relname = %s"
        return db.value(read, other)

    before = rows_read()
    db.run(f"SET ROLE {role}", f"SELECT code_train('{own}')", "CALL code_train_all(min_rows => 0)")
    db.run(f"SELECT code_refresh('{own}', 'full')", "SELECT * FROM code_advise(0)", "RESET ROLE")
    assert rows_read() == before
    db.run(f"SELECT code_train('{own}')")
    assert rows_read() > before


def test_a_refused_link_tells_nothing_of_the_targets_columns(db, role):
    db.run(f"ALTER TABLE orders OWNER TO {role}", f"SET ROLE {role}")
    with pytest.raises(errors.InsufficientPrivilege):
        db.run("SELECT code_link('orders', '{size}', 'customers', '{id}')")


def test_a_link_to_a_temporary_table_ends_with_its_session(db):
    create_pair(db, UNCHECKED)
    other = db.connect()
    other.run(
        "CREATE TEMP TABLE chosen AS SELECT id FROM customers",
        "SELECT code_link('orders', '{customer_id}', 'chosen', '{id}')",
    )
    train(other, "chosen", "orders")
    train(db, "orders")
    db.run("SELECT * FROM code_advise(0)", "TABLE code_links", "TABLE code_models")
    db.run("CALL code_train_all(min_rows => 0)")
    db.run(f"CREATE DATABASE {db.name}_copy")
    copy = db.connect(f"{db.name}_copy")
    copy.restore(db.dump())
    assert copy.rows("TABLE code_links") == [] and not db.warnings()
    other.run("DISCARD TEMP")
    assert db.rows("TABLE code_links") == []
    db.run("SELECT code_refresh('orders', 'full')")


@pytest.mark.parametrize("kept", TABLES)
def test_a_dump_of_one_side_restores(db, kept):
    create_pair(db, UNCHECKED, DECLARED)
    train(db, *TABLES)
    (other,) = set(TABLES) - {kept}
    db.run(f"CREATE DATABASE {db.name}_copy")
    copy = db.connect(f"{db.name}_copy")
    copy.restore(db.dump("--exclude-table", other))
    assert copy.rows("TABLE code_links") == []
    assert copy.planned("id <= 100", kept) == pytest.approx(100, rel=0.1)
    copy.run(f"SELECT code_refresh('{kept}')")


def test_a_restored_enum_key_is_not_joined_by_its_old_hashes(db):
    labels = ", ".join(f"'l{n}'" for n in range(1, 2001))
    create_pair(
        db,
        UNCHECKED,
        f"CREATE TYPE label AS ENUM ({labels})",
        "ALTER TABLE customers ALTER id TYPE label USING ('l' || id)::label",
        "ALTER TABLE orders ALTER customer_id TYPE label USING ('l' || customer_id)::label",
        DECLARED,
    )
    train(db, *TABLES)
    db.run(f"CREATE DATABASE {db.name}_copy")
    copy = db.connect(f"{db.name}_copy")
    copy.restore(db.dump())
    copy.run("ANALYZE customers, orders")
    for table in TABLES:
        copy.run(f"SELECT code_refresh('{table}', 'weights')")
        assert_no_worse(copy)
        assert_no_worse(copy, JOINED)
