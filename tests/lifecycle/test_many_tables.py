"""What work on one table costs beside many others, in locks and in catalog rows."""

import pytest

from support import PRELOADED, standby_of

# The whole cluster then has room for about a thousand locks.
FEW_LOCKS = PRELOADED | {"max_locks_per_transaction": "10", "max_connections": "10"}
USERS = """CREATE TABLE users AS SELECT i AS id, i % 5 AS a FROM generate_series(1, 1000) AS i;
    ALTER TABLE users ADD PRIMARY KEY (id)"""


def create_referring(db, table, rows=100, is_declared=False):
    db.run(
        f"""CREATE TABLE {table} (u int {"" if is_declared else "REFERENCES users"}, a int);
            INSERT INTO {table} SELECT 1 + i % 100, i % 3 FROM generate_series(1, {rows}) AS i"""
    )
    if is_declared:
        db.run(f"SELECT code_link('{table}', '{{u}}', 'users')")


@pytest.fixture
def crowded(start):
    """The tables that share one key have more partitions than the cluster has locks."""
    db = start(FEW_LOCKS)
    db.run(USERS)
    create_referring(db, "notes")
    for table in range(25):
        db.run(f"CREATE TABLE e{table} (day int, u int REFERENCES users) PARTITION BY LIST (day)")
        for day in range(100):
            db.run(f"CREATE TABLE e{table}_{day} PARTITION OF e{table} FOR VALUES IN ({day})")
        db.run(f"INSERT INTO e{table} SELECT i, i FROM generate_series(1, 99) AS i")
    return db


def test_training_locks_no_more_than_its_own_table(crowded):
    for table in ["notes", "users", "notes"]:
        assert crowded.value(f"SELECT state FROM code_train('{table}')") == "ready"
    assert crowded.value("SELECT state FROM code_links WHERE relation::text = 'notes'") == "ready"


def test_advice_locks_one_table_at_a_time(crowded):
    with crowded.connection.transaction():
        assert len(crowded.rows("SELECT command FROM code_advise(0)")) == 27
        held = (
            "SELECT count(*) FROM pg_locks WHERE relation::regclass::text ~ '^(e\\d|users|notes)'"
        )
        assert crowded.value(held) == 0
    assert not [text for _, text, _ in crowded.notices if "skipping" in text]


def create_siblings(db, numbers, is_declared=False):
    for number in numbers:
        create_referring(db, f"sibling_{number}", is_declared=is_declared)


def unready_links(db):
    return db.rows("SELECT relation::text, reason FROM code_links WHERE state <> 'ready'")


def generations(db):
    return db.value("SELECT count(*) FROM code_catalog.notes WHERE length(model) > 0")


@pytest.mark.parametrize("is_declared", [False, True], ids=["foreign keys", "declared"])
def test_tables_beyond_a_surveys_room_share_its_classes(db, is_declared):
    db.run(USERS)
    create_siblings(db, range(60), is_declared)
    db.run("CALL code_train_all(min_rows => 0)")
    assert (unready_links(db), generations(db)) == ([], 1)
    assert db.value("SELECT max(cardinality(members)) FROM code_catalog.notes") == 33
    join = "users JOIN sibling_59 ON id = u"
    assert (db.planned("id <= 100", join), db.planned("id > 100", join)) == pytest.approx(
        (100, 1), abs=10
    )


def test_a_larger_table_takes_a_place_in_a_full_survey(db):
    db.run(USERS)
    create_siblings(db, range(40))
    db.run("CALL code_train_all(min_rows => 0)")
    create_referring(db, "large", rows=20000)
    for table in ["large", "sibling_39", "users", "large"]:
        db.run(f"SELECT code_train('{table}')")
        assert (unready_links(db), generations(db)) == ([], 2)
    assert db.value(
        "SELECT bool_or('public.large' = ANY (members::text[])) FROM code_catalog.notes"
    )
    db.run("CALL code_train_all(min_rows => 0)", "SELECT code_train('users')")
    db.run("CALL code_train_all(min_rows => 0)")
    assert (unready_links(db), generations(db)) == ([], 1)


def test_tables_that_were_never_analyzed_cost_one_more_survey_at_most(db):
    db.run(USERS)
    for number in range(44):
        create_referring(db, f"sibling_{number}", rows=0 if number < 32 else 100)
    db.run("CALL code_train_all(min_rows => 0)")
    assert (unready_links(db), generations(db)) == ([], 2)


MODELS_READ = "SELECT pg_stat_get_xact_tuples_returned('code_catalog.models'::regclass)"


def fewest_models_read(db, statement):
    """In a new connection. Now and then one also looks for leftovers, so a few are tried."""
    counts = []
    for _ in range(8):
        with db.connect() as other, other.connection.transaction():
            other.run(statement)
            counts.append(other.value(MODELS_READ))
    return min(counts)


def test_work_on_one_table_does_not_read_every_model(start):
    db = start()
    db.run(USERS)
    create_siblings(db, range(500))
    db.run("CALL code_train_all(min_rows => 0)")
    assert fewest_models_read(db, "SELECT code_train('sibling_499')") == 0
    query = "SELECT FROM sibling_7 WHERE u = 1 AND a = 0"
    with standby_of(db) as (standby, _):
        assert fewest_models_read(standby, query) == 0
        assert len(standby.model_files()) == 1
