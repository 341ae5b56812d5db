"""Several connections and one model."""

from pathlib import Path

import psycopg
import pytest

from support import TWINS, wait_until


def mapped_models(db):
    """The inode of each model file that a backend has mapped."""
    lines = Path(f"/proc/{db.pid}/maps").read_text().splitlines()
    return {int(line.split()[4]) for line in lines if "pgsql_tmp_code" in line}


def test_backends_map_one_file_and_let_go_of_old_ones(start):
    db = start({"session_preload_libraries": "code"})
    db.create_twins()
    others = [db.connect() for _ in range(3)]
    for _ in range(2):
        assert [other.planned() for other in others] == [500] * 3
        [file] = db.shared_files()
        assert all(mapped_models(other) == {file.stat().st_ino} for other in others)
        db.run("SELECT code_train('twins')")
    db.run("SELECT code_drop('twins')")
    assert [other.planned() for other in others] == [25] * 3
    assert not db.shared_files()
    assert not any(map(mapped_models, others))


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


def test_planning_does_not_wait_for_the_catalog(db):
    db.create_twins()
    other = db.connect()
    db.run("BEGIN", "LOCK code_catalog.models")
    other.run("SET lock_timeout = '10s'")
    assert other.planned() == 25
    db.run("COMMIT")
    assert other.planned() == 500


def test_an_error_in_planning_leaves_no_state(db):
    db.create_twins()
    for _ in range(3):
        with pytest.raises(psycopg.errors.DivisionByZero):
            db.planned(f"{TWINS} AND id = 1 / (length(current_schema) - 6)")
        assert db.planned() == 500


def test_dropping_a_table_or_a_database_frees_its_files(db):
    db.create_twins()
    db.create_twins("more")
    assert (db.planned(), db.planned(table="more"), len(db.shared_files())) == (500, 500, 2)
    db.run("DROP TABLE more")
    [file] = db.shared_files()
    with type(db)(db.cluster) as admin:
        admin.run(f"DROP DATABASE {db.name} WITH (FORCE)")
    assert not file.exists()


def test_a_temporary_tables_model_ends_with_its_session(db):
    other = db.connect()
    other.run("CREATE TEMPORARY TABLE passing AS SELECT 1 AS a", "SELECT code_train('passing')")
    assert db.value("SELECT count(*) FROM code_catalog.models") == 1
    other.close()
    wait_until(lambda: db.value("SELECT count(*) FROM code_catalog.models") == 0)


@pytest.mark.parametrize(
    ("damage", "reason"),
    [
        ("model = set_byte(model, 100, get_byte(model, 100) # 1)", "checksum"),
        ("model = substring(model FOR 200)", "truncated"),
        ("model = set_byte(model, 4, 99)", "format version is 99"),
        ("definition = '[]'", "definition"),
        ("columns = columns[1:2]", "definition"),
    ],
)
def test_a_damaged_model_costs_one_warning(db, damage, reason):
    db.create_twins()
    other = db.connect()
    assert other.planned() == 500
    db.run(f"UPDATE code_catalog.models SET {damage}")
    for _ in range(3):
        assert other.planned() == 25
        db.run("ALTER TABLE twins SET (fillfactor = 90)")
    [(severity, message, hint)] = other.notices
    assert severity == "WARNING" and reason in message and "code_train" in hint
    assert db.model("state") == "invalid"
    db.run("SELECT code_train('twins')")
    assert other.planned() == 500
