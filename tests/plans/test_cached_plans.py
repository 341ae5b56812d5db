"""A cached plan follows the models and the settings that it was made with, in every connection."""

import pytest

from support import PRELOADED, TWINS, wait_until
from work import STEADY, work

RECENT = "SELECT * FROM invoices WHERE tenant = $1 ORDER BY id DESC LIMIT 20"
# Tenants 1 to 6 have 200 of the oldest rows each, and most others a handful.
ALL_SMALL = "CASE WHEN i < 2400 THEN 1 + i / 2 % 6 ELSE 100 + i % 8000 END"
ONE_LARGE = f"CASE WHEN i % 2 = 0 THEN 0 ELSE {ALL_SMALL} END"


def fill(db, tenant):
    db.run(
        "TRUNCATE invoices",
        f"INSERT INTO invoices SELECT i, {tenant} FROM generate_series(1, 30000) AS i",
        "VACUUM ANALYZE invoices",
    )


def generic_runs_of_eight(client):
    count = "SELECT generic_plans FROM pg_prepared_statements"
    before = client.value(count)
    client.run(*(f"EXECUTE recent({tenant})" for tenant in [1, 2, 3, 4, 5, 6, 1, 2]))
    return client.value(count) - before


@pytest.fixture
def client(db):
    """Another connection, which has prepared a statement on the invoices."""
    db.run("CREATE TABLE invoices (id int PRIMARY KEY, tenant int)")
    db.run("CREATE INDEX ON invoices (tenant)")
    client = db.connect()
    # A hedged plan would serve every tenant, and never be vetoed.
    client.run(f"SET {STEADY}", "SET code.enable_hedging = off", f"PREPARE recent AS {RECENT}")
    return client


def test_a_statement_is_judged_again_after_each_retraining(db, client):
    for tenant, is_generic in [(ALL_SMALL, True), (ONE_LARGE, False), (ALL_SMALL, True)]:
        fill(db, tenant)
        db.run("SELECT code_train('invoices')")
        assert (generic_runs_of_eight(client) > 0) == is_generic
        assert work(client, "EXECUTE recent(0)")[0] < 200


def test_dropping_the_model_gives_the_choice_back_to_postgresql(db, client):
    fill(db, ONE_LARGE)
    db.run("SELECT code_train('invoices')")
    assert generic_runs_of_eight(client) == 0
    db.run("SELECT code_drop('invoices')")
    assert generic_runs_of_eight(client) > 0


def cached_rows(client):
    return client.plan("EXECUTE pair")["Plan Rows"]


def prepare_pair(client):
    client.run(f"PREPARE pair AS SELECT * FROM twins WHERE {TWINS}")
    assert cached_rows(client) == 500


def test_a_reload_reaches_the_plans_of_other_connections(start):
    db = start(PRELOADED)
    db.create_twins()
    client = db.connect()
    prepare_pair(client)
    for change, value, rows in [("SET code.enable = off", "off", 25), ("RESET ALL", "on", 500)]:
        db.run(f"ALTER SYSTEM {change}", "SELECT pg_reload_conf()")
        wait_until(lambda value=value: client.value("SHOW code.enable") == value)
        assert cached_rows(client) == rows


@pytest.mark.parametrize(
    "change",
    [
        "SET code.enable = off",
        "SELECT set_config('code.enable', 'off', false)",
        "DO $$ BEGIN SET code.enable = off; END $$",
    ],
)
@pytest.mark.parametrize("undo", ["RESET code.enable", "RESET ALL", "ROLLBACK"])
def test_set_reaches_the_connections_own_plans(db, change, undo):
    db.create_twins()
    prepare_pair(db)
    db.run("BEGIN", change)
    assert cached_rows(db) == 25
    db.run(undo)
    assert cached_rows(db) == 500


def test_set_local_discards_no_plan(db):
    """An application may run it in every transaction."""
    db.create_twins()
    prepare_pair(db)
    db.run("BEGIN", "SET LOCAL code.enable = off")
    assert cached_rows(db) == 500
    assert db.planned() == 25
