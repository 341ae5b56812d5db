"""Several connections and one model."""

import psycopg
import pytest

from support import TWINS, reconnect, wait_until


def test_backends_map_one_file_and_let_go_of_old_ones(start):
    db = start({"session_preload_libraries": "code"})
    db.create_twins()
    others = [db.connect() for _ in range(3)]
    for _ in range(2):
        assert [other.planned() for other in others] == [500] * 3
        [file] = db.model_files()
        assert all(other.name.startswith(file.name) for other in db.shared_files())
        assert all(other.mapped_models() == {file.stat().st_ino} for other in others)
        db.run("SELECT code_train('twins')")
    db.run("SELECT code_drop('twins')")
    assert [other.planned() for other in others] == [25] * 3
    assert not db.shared_files()
    assert not any(other.mapped_models() for other in others)


def test_a_model_arrives_at_commit_and_a_rollback_leaves_nothing(db):
    db.create_twins(train=False)
    other = db.connect()
    other.run(f"PREPARE cached AS SELECT FROM twins WHERE {TWINS}")

    def cached():
        return other.plan("EXECUTE cached")["Plan Rows"]

    db.run("BEGIN", "SELECT code_train('twins')")
    assert (db.planned(), cached()) == (500, 25)
    db.run("ROLLBACK")
    assert (db.planned(), cached(), db.shared_files()) == (25, 25, [])
    db.run("SELECT code_train('twins')")
    assert cached() == 500


def test_training_blocks_neither_reads_nor_writes(db):
    db.create_twins(train=False)
    db.run("BEGIN", "SELECT code_train('twins')")
    other = db.connect()
    other.run("SET lock_timeout = '10s'", "UPDATE twins SET a = a WHERE id = 1")
    other.run("INSERT INTO twins VALUES (0, 0, 0)", "DELETE FROM twins WHERE id = 0")
    assert other.count(TWINS) == 500
    db.run("COMMIT")


def test_an_error_in_planning_leaves_no_state(db):
    db.create_twins()
    for _ in range(3):
        with pytest.raises(psycopg.errors.DivisionByZero):
            db.planned(f"{TWINS} AND id = 1 / (length(current_schema) - 6)")
        assert db.planned() == 500


def test_dropping_a_table_or_a_database_frees_its_files(db):
    db.create_twins()
    db.create_twins("more")
    assert (db.planned(), db.planned(table="more"), len(db.model_files())) == (500, 500, 2)
    db.run("DROP TABLE more")
    [file] = db.model_files()
    files = db.shared_files()
    assert all(other.name.startswith(file.name) for other in files)
    with type(db)(db.cluster) as admin:
        admin.run(f"DROP DATABASE {db.name} WITH (FORCE)")
    assert not any(file.exists() for file in files)


def test_no_file_outlives_a_database_that_is_dropped_without_the_library(start):
    admin = start({}, extension=False)
    admin.run("CREATE DATABASE app", "ALTER DATABASE app SET session_preload_libraries = code")
    with admin.connect("app") as app:
        app.run("CREATE EXTENSION code")
        app.create_twins()
        assert app.planned() == 500 and app.shared_files()
    admin.run("CREATE DATABASE copy TEMPLATE app STRATEGY file_copy", "DROP DATABASE app")
    assert not list(admin.cluster.data.rglob("code.*"))


def test_a_file_from_before_a_restart_is_replaced_unread(start):
    db = start()
    db.create_twins()
    assert db.planned() == 500
    [torn], old = db.model_files(), db.shared_files()
    db.cluster.control("stop")
    content = torn.read_bytes()
    torn.write_bytes(content[:32] + bytes(200) + content[232:])
    db.cluster.control("start")
    db = reconnect(db)
    assert db.planned() == 500
    assert len(db.model_files()) == 1 and not any(file.exists() for file in old)


def test_changing_one_model_keeps_other_tables_cached_plans(db):
    db.create_twins()
    db.create_twins("more")
    other = db.connect()
    other.run(
        """CREATE FUNCTION planning() RETURNS int IMMUTABLE LANGUAGE plpgsql
           AS $$ BEGIN RAISE NOTICE 'planned'; RETURN 1; END $$""",
        "PREPARE cached AS SELECT FROM twins WHERE a = planning()",
        "EXECUTE cached",
    )
    only_more = "WHERE relation::oid = 'more'::regclass::oid"
    db.run(f"UPDATE code_catalog.models SET model = model {only_more}", "DROP TABLE more")
    other.run("EXECUTE cached")
    assert len(other.notices) == 1
    db.run("TRUNCATE code_catalog.models")
    assert (other.plan("EXECUTE cached")["Plan Rows"], other.planned()) == (500, 25)
    assert len(other.notices) == 2


def test_a_temporary_tables_model_ends_with_its_session(db):
    other = db.connect()
    other.run("CREATE TEMPORARY TABLE passing AS SELECT 1 AS a", "SELECT code_train('passing')")
    assert db.value("SELECT count(*) FROM code_catalog.models") == 1
    other.close()
    wait_until(lambda: db.value("SELECT count(*) FROM code_catalog.models") == 0)
