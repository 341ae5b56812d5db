"""One call for a whole database, or none."""

import re

import psycopg
import pytest

from client import q_error
from support import BACKGROUND_ACTIVITY, WATCHED, let_worker_pass, nodes, wait_until

# Generated. One customer in a hundred is a wholesaler, and those place half of the orders. The open
# orders are the newest.
SHOP = """
    CREATE TABLE customers (id int PRIMARY KEY, kind text);
    INSERT INTO customers SELECT i, CASE WHEN i <= 10 THEN 'wholesale' ELSE 'retail' END
    FROM generate_series(1, 1000) AS i;
    CREATE TABLE orders (id int PRIMARY KEY, customer_id int, status text, city int, zip int);
    INSERT INTO orders SELECT i, 1 + abs(hashint4(i)) % CASE i % 2 WHEN 0 THEN 10 ELSE 1000 END,
        CASE WHEN i > 29400 THEN 'open' ELSE 'done' END, i % 200, i % 200
    FROM generate_series(1, 30000) AS i;
    CREATE INDEX ON orders (status);
    CREATE INDEX ON orders (city, zip);
    CREATE TABLE parcels AS SELECT i AS code, i % 7 AS weight FROM generate_series(1, 5000) AS i;
    ANALYZE"""
WHOLESALE = "FROM orders o JOIN customers c ON c.id = o.customer_id WHERE kind = 'wholesale'"
BAD_PLANS = [
    # It walks the primary key past every finished order.
    "SELECT * FROM orders WHERE status = 'open' ORDER BY id LIMIT 5",
    # It expects one order on each side, and reads the second 150 for each of the first.
    """SELECT * FROM orders x JOIN orders y USING (customer_id)
       WHERE (x.city, x.zip, y.city, y.zip) = (1, 1, 3, 3)""",
]


def modelled(db):
    return {name for (name,) in db.rows("SELECT relation::text FROM code_models")}


def activity(db, columns="relation::text, mode"):
    return db.rows(f"SELECT {columns} FROM {BACKGROUND_ACTIVITY} ORDER BY started_at")


def rows_read(db, query):
    scans = [n for n in nodes(db.explain(query, "ANALYZE")["Plan"]) if "Relation Name" in n]
    return sum(
        n["Actual Loops"] * (n["Actual Rows"] + n.get("Rows Removed by Filter", 0)) for n in scans
    )


def assert_shop_is_planned_well(db):
    for query in BAD_PLANS:
        with db.stock():
            before = rows_read(db, query)
        assert rows_read(db, query) < before / 5, query
    planned = db.plan(f"SELECT {WHOLESALE}")["Plan Rows"]
    assert q_error(planned, db.value(f"SELECT count(*) {WHOLESALE}")) < 1.1


def test_one_call_trains_the_large_tables_and_those_linked_to_them(db):
    db.run(SHOP, "ALTER TABLE orders ADD FOREIGN KEY (customer_id) REFERENCES customers")
    db.run("CALL code_train_all()")
    assert modelled(db) == {"orders", "customers"}
    assert_shop_is_planned_well(db.connect())
    assert not db.notices and not activity(db)


def test_one_call_takes_schemas_and_a_size(db):
    db.run('CREATE SCHEMA "Odd one"', "CREATE SCHEMA other")
    for table in ["twins", '"Odd one".twins', "other.twins"]:
        db.create_twins(table, train=False)
    db.run("CREATE TABLE other.small AS SELECT * FROM twins LIMIT 100", "ANALYZE other.small")
    db.run("CALL code_train_all('{}')", "CALL code_train_all(min_rows => 10001)")
    assert not modelled(db)
    db.run("""CALL code_train_all('{"Odd one"}')""")
    assert modelled(db) == {'"Odd one".twins'}
    db.run("CALL code_train_all('{other}', 100)")
    assert modelled(db) == {'"Odd one".twins', "other.twins", "other.small"}


@pytest.mark.parametrize(
    ("arguments", "state"),
    [("'{public, missing}'", b"3F000"), ("'{NULL}'", b"22004"), ("min_rows => -1", b"22023")],
)
def test_one_call_refuses_bad_arguments_before_any_work(db, arguments, state):
    db.create_twins(train=False)
    assert db.error(f"CALL code_train_all({arguments})")["SQLSTATE"] == state
    assert not modelled(db)


def test_one_call_knows_each_kind_of_relation(db):
    db.create_twins(train=False)
    db.run(
        """CREATE TABLE parted (LIKE twins) PARTITION BY RANGE (id);
           CREATE TABLE early PARTITION OF parted FOR VALUES FROM (0) TO (5000);
           CREATE TABLE late PARTITION OF parted DEFAULT;
           INSERT INTO parted TABLE twins;
           CREATE MATERIALIZED VIEW kept AS TABLE twins;
           CREATE MATERIALIZED VIEW unfilled AS TABLE twins WITH NO DATA;
           CREATE VIEW seen AS TABLE twins;
           ANALYZE;
           CREATE TABLE unanalyzed AS SELECT twins.* FROM twins, generate_series(1, 2)""",
        "CALL code_train_all()",
    )
    assert modelled(db) == {"twins", "parted", "kept", "unanalyzed"}
    assert not db.notices


def test_one_call_keeps_stored_arguments(db):
    db.create_twins(train=False)
    db.run("SELECT code_train('twins', '{a, b}', expressions => '{a * b}', sample_rows => 4000)")
    shape = "SELECT column_name FROM code_columns WHERE left_out IS NULL"
    before = db.rows(shape)
    db.run("INSERT INTO twins TABLE twins", "CALL code_train_all()")
    assert db.rows("SELECT trained_rows, sample_rows FROM code_models") == [(20000, 4000)]
    assert db.rows(shape) == before and ("id",) not in before


def test_one_call_reports_a_table_that_fails_and_goes_on(db):
    db.create_twins("first", train=False)
    db.run("CREATE TABLE spots AS SELECT point(id, a) FROM first", "ANALYZE spots")
    db.create_twins("last", train=False)
    db.run("CALL code_train_all()")
    assert modelled(db) == {"first", "last"}
    [(message, _)] = db.warnings()
    assert message.startswith("could not train spots") and "no column" in message


def test_one_call_commits_as_it_goes(db):
    db.create_twins("first", train=False)
    db.create_twins("locked", train=False)
    holder, caller = db.connect(), db.connect()
    holder.run("BEGIN", "LOCK locked")
    caller.connection.pgconn.send_query(b"CALL code_train_all()")
    wait_until(lambda: db.rows("SELECT FROM pg_locks WHERE pid = %s AND NOT granted", caller.pid))
    assert db.planned(table="first") == 500
    db.run("SET lock_timeout = '10s'", "ALTER TABLE first ADD c int")

    db.run(f"SELECT pg_cancel_backend({caller.pid})")
    result = caller.connection.pgconn.get_result()
    assert result.error_field(psycopg.pq.DiagnosticField.SQLSTATE) == b"57014"
    holder.run("COMMIT")
    assert modelled(db) == {"first"}


def test_one_call_cannot_run_in_a_transaction(db):
    db.create_twins(train=False)
    db.run("BEGIN")
    assert db.error("CALL code_train_all()")["SQLSTATE"] == b"2D000"
    db.run("ROLLBACK")
    assert not modelled(db)


def test_one_call_trains_only_what_the_caller_may(db):
    db.create_twins("own", train=False)
    db.create_twins("others", train=False)
    role = f"keeper_{db.name}"
    db.run(f"CREATE ROLE {role} LOGIN", f"ALTER TABLE own OWNER TO {role}")
    db.run(f"GRANT SELECT ON others TO {role}")
    keeper = db.connect(user=role)
    keeper.run("SET search_path = ''", "CALL public.code_train_all()")
    assert modelled(db) == {"own"} and not keeper.notices


@pytest.fixture
def watched(start):
    """A cluster of its own, in which no background work is switched on yet."""
    db = start(WATCHED)
    yield db
    assert not re.findall(".*(?:ERROR|WARNING|FATAL): .*", db.cluster.log.read_text())


def test_one_setting_ends_the_bad_plans(watched):
    db = watched
    db.run(SHOP)
    db.configure("code.auto_train", "on")
    let_worker_pass(db)
    assert modelled(db) == {"orders", "customers"}
    assert_shop_is_planned_well(db)
    assert db.rows("SELECT relation::text, columns, target::text, state FROM code_links") == [
        ("orders", ["customer_id"], "customers", "ready")
    ]
    done = [
        ("orders", "link", "a column's name and values are those of the key of customers", None),
        ("orders", "train", "it is joined to customers", None),
        ("customers", "train", "it is joined to orders", None),
    ]
    assert activity(db, "relation::text, mode, reason, error") == done
    assert db.value("SELECT bool_and(started_at < now() AND seconds >= 0) FROM code_activity")

    # Its work is not repeated, and a link that the user removes stays removed.
    db.run("SELECT code_unlink('orders', '{customer_id}', 'customers')")
    db.run("SELECT code_drop('orders'), code_allow_background('orders')")
    let_worker_pass(db)
    assert activity(db)[len(done) :] == [("orders", "train")]
    assert not db.rows("TABLE code_links")

    db.run("CREATE ROLE clerk LOGIN", "GRANT SELECT ON customers TO clerk")
    assert activity(db.connect(user="clerk")) == [("customers", "train")]


def test_the_users_choices_stand(watched):
    db = watched
    for table in ["plain", "dropped", "chosen", "exempt", "frozen"]:
        db.create_twins(table, train=table in ("dropped", "frozen"))
    db.run(
        "SELECT code_drop('dropped'), code_train('chosen', '{a, b}')",
        "SELECT code_allow_background('exempt', false), code_allow_background('frozen', false)",
        "UPDATE frozen SET b = id / 20 % 20",
        "UPDATE chosen SET b = id / 20 % 20",
        """CREATE TABLE unrelated AS
           SELECT i % 2 AS a, i / 2 % 2 AS b FROM generate_series(1, 10000) AS i""",
        "ANALYZE",
        # The worker goes on while the planner uses no model.
        """ALTER DATABASE postgres SET code.enable = off;
           ALTER DATABASE postgres SET code.auto_refresh = on;
           ALTER DATABASE postgres SET code.auto_train = on""",
    )
    let_worker_pass(db)
    assert modelled(db) == {"plain", "chosen", "frozen"}
    assert activity(db) == [("chosen", "full"), ("plain", "train"), ("unrelated", "skip")]
    assert (db.model("columns", "chosen"), db.model("state", "frozen")) == (2, "stale")

    db.run("SELECT code_allow_background(t) FROM unnest('{dropped,exempt,frozen}'::regclass[]) t")
    let_worker_pass(db)
    assert {table for table, _ in activity(db)[3:]} == {"dropped", "exempt", "frozen"}
    assert db.planned(table="dropped") == db.planned(table="exempt") == 500
    assert db.model("state", "frozen") == "ready"


def test_the_users_choices_survive_a_dump(db, watched):
    for table in ["plain", "dropped", "exempt"]:
        db.create_twins(table, train=table == "dropped")
    db.run("SELECT code_drop('dropped'), code_allow_background('exempt', false)")
    watched.restore(db.dump())
    watched.run("ANALYZE")
    watched.configure("code.auto_train", "on")
    let_worker_pass(watched)
    assert modelled(watched) == {"plain"}


def test_the_most_used_tables_are_trained_first_and_within_the_cap(watched):
    db, tables, cap = watched, ["idle", "busiest", "quiet", "busy"], 200 << 10
    for table in ["own", *tables]:
        db.run(
            f"""CREATE TABLE {table} AS SELECT i % 20 AS a, i % 20 AS b, md5((i % 3000)::text) AS c
                FROM generate_series(1, 10000) AS i""",
            f"ANALYZE {table}",
        )
    # The user's own model does not count.
    assert db.value("SELECT size_bytes FROM code_train('own')") > cap / 2
    for table, scans in [("busiest", 60), ("busy", 40), ("quiet", 20)]:
        db.run(*[f"SELECT FROM {table} LIMIT 1"] * scans)
    db.run("SELECT pg_stat_force_next_flush()")
    db.run("ALTER DATABASE postgres SET code.auto_train_size = '200kB'")
    db.configure("code.auto_train", "on")
    let_worker_pass(db)
    assert "busiest" in modelled(db) and "idle" not in modelled(db)
    assert db.value("SELECT sum(size_bytes) FROM code_models WHERE relation::text <> 'own'") <= cap

    db.run("ALTER DATABASE postgres RESET code.auto_train_size")
    let_worker_pass(db)
    assert [table for table, _ in activity(db)] == ["busiest", "busy", "quiet", "idle"]


def test_it_is_throttled_as_autovacuum_is_and_yields_to_locks(watched):
    db = watched
    db.run(
        """CREATE TABLE twins AS SELECT i % 20 AS a, i % 20 AS b, md5(i::text) AS token
           FROM generate_series(1, 200000) AS i""",
        "ANALYZE twins",
    )
    # At this pace, reading the table takes minutes.
    db.configure("autovacuum_vacuum_cost_delay", "100ms")
    db.configure("autovacuum_vacuum_cost_limit", "1")
    db.configure("vacuum_cost_page_hit", "10")
    db.configure("code.auto_train", "on")
    wait_until(lambda: db.rows("TABLE code_progress"))
    db.run("SET lock_timeout = '30s'", "BEGIN", "ALTER TABLE twins ADD c int")
    assert activity(db, "mode, error") == [("train", "it is in another command's way")]

    # A table that is locked holds up no other.
    other = db.connect()
    other.configure("autovacuum_vacuum_cost_delay", "0")
    other.create_twins("free", train=False)
    wait_until(lambda: modelled(other) == {"free"})
    db.run("COMMIT")
    wait_until(lambda: modelled(other) == {"free", "twins"})


def test_a_failure_is_shown_and_holds_up_no_other_table(start):
    db = start(WATCHED)
    # Two indexes make it look worth a model, but points have no order.
    db.run("CREATE TABLE spots AS SELECT point(i, i) AS spot FROM generate_series(1, 10000) AS i")
    db.run(*[f"CREATE INDEX ON spots USING {method} (spot)" for method in ["gist", "spgist"]])
    db.run("ANALYZE spots", "SELECT count(*) FROM spots", "SELECT pg_stat_force_next_flush()")
    db.create_twins(train=False)
    db.configure("code.auto_train", "on")
    let_worker_pass(db)
    assert modelled(db) == {"twins"}
    table, error = activity(db, "relation::text, error")[0]
    assert table == "spots" and "no column to model" in error
