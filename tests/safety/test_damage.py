"""Models that cannot be trusted: each costs a warning or a column, and never a query."""

import re

import pytest

from support import EAGER, wait_until

TOAST = (
    "SELECT reltoastrelid::regclass::text FROM pg_class WHERE oid = 'code_catalog.models'::regclass"
)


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


def overwrite_on_disk(db, relation):
    path = db.value("SELECT pg_relation_filepath(%s)", relation)
    db.cluster.control("stop")
    with (db.cluster.data / path).open("r+b") as file:
        file.write(b"\xff" * 8192)
    db.cluster.control("start")
    return db.connect()


@pytest.mark.parametrize("part", ["toast", "index", "table"])
def test_a_corrupt_catalog_costs_one_warning(start, part):
    db = start()
    db.create_twins()
    db.create_twins("plain", train=False)
    if part == "index":
        db.fill_catalog()
    names = {"index": "code_catalog.models_relation", "table": "code_catalog.models"}
    db = overwrite_on_disk(db, names.get(part) or db.value(TOAST))
    for _ in range(2):
        assert (db.planned(), db.planned(table="plain")) == (25, 25)
    [(message, _)] = db.warnings()
    assert "invalid page" in message


def test_the_worker_logs_a_model_that_it_cannot_read(start):
    db = start(EAGER)
    db.create_twins()
    db.run("UPDATE code_catalog.models SET definition = '[]'")
    wait_until(lambda: re.search('WARNING: .*"twins" is not used', db.cluster.log.read_text()))


# Each is a type's definition in two databases. Its OID is the same in both, but not its values.
OTHER_LAYOUTS = {
    "dropped field": (
        "CREATE TYPE part AS (zip int, floor int, city text)",
        "ALTER TYPE part DROP ATTRIBUTE floor",
        "CREATE TYPE part AS (zip int, city text)",
        "ROW(1, 1 + i % 50, 'city' || i % 50)",
    ),
    "reordered labels": (
        "CREATE TYPE part AS ENUM ('a', 'c'); ALTER TYPE part ADD VALUE 'b' BEFORE 'c'",
        "SELECT",
        "CREATE TYPE part AS ENUM ('b', 'c'); ALTER TYPE part ADD VALUE 'a' BEFORE 'b'",
        "(enum_range(NULL::part))[i % 3 + 1]",
    ),
}
NESTINGS = {"bare": "{}::part", "array": "ARRAY[{}::part]", "row": "ROW(1, ARRAY[{}::part])::whole"}


@pytest.mark.parametrize("nesting", NESTINGS)
@pytest.mark.parametrize("layout", OTHER_LAYOUTS)
def test_a_restored_type_with_the_same_oid_and_another_layout(start, layout, nesting):
    create, alter, create_restored, value = OTHER_LAYOUTS[layout]
    source, target = start(), start()
    whole = "CREATE TYPE whole AS (n int, parts part[])"
    source.run(create, whole)
    target.run(create_restored, whole)
    oids = "SELECT 'part'::regtype::oid, 'whole'::regtype::oid"
    assert source.rows(oids) == target.rows(oids)
    source.run(
        f"""CREATE TABLE twins AS SELECT {NESTINGS[nesting].format(value)} AS v,
                i % 20 AS a, i % 20 AS b FROM generate_series(1, 10000) AS i""",
        alter,
        "SELECT code_train('twins')",
    )
    target.restore(source.dump("-t", "twins", "-t", "code_catalog.dumped_models"))

    assert target.planned() == 500 and not target.notices
    # A bare label is stored as its position, which a restore keeps.
    is_kept = (layout, nesting) == ("reordered labels", "bare")
    assert target.model("columns") == 2 + is_kept
    target.run("SELECT code_refresh('twins', 'weights')")
    assert target.connect().model("columns") == 2 + is_kept
    assert target.value("SELECT columns FROM code_refresh('twins', 'warm')") == 3


def test_references_to_objects_are_not_trusted_after_a_restore(db, start):
    db.run("CREATE TABLE twins AS SELECT 'pg_class'::regclass AS r, 1 AS a")
    assert db.value("SELECT columns FROM code_train('twins')") == 2
    restored = start(extension=False)
    restored.restore(db.dump())
    assert restored.rows("SELECT column_name FROM code_columns WHERE left_out > ''") == [("r",)]


def test_a_procedural_comparison_is_not_called_to_open_a_model(db):
    db.run(
        "CREATE TYPE pair AS (n int)",
        """CREATE FUNCTION compare(a pair, b pair) RETURNS int STRICT LANGUAGE plpgsql AS $$ BEGIN
               RETURN btint4cmp(a.n, b.n) / (current_setting('app.fail', true) IS NULL)::int;
           END $$""",
        "CREATE OPERATOR CLASS pair_ops DEFAULT FOR TYPE pair USING btree AS"
        " FUNCTION 1 compare(pair, pair)",
        """CREATE TABLE twins AS SELECT ROW(i % 5)::pair AS v, i % 20 AS a, i % 20 AS b
           FROM generate_series(1, 10000) AS i""",
        "ANALYZE twins (a, b)",
    )
    assert db.value("SELECT columns FROM code_train('twins')") == 3
    other = db.connect()
    other.run("SET app.fail = yes")
    assert [other.planned(), other.planned()] == [500, 500]
    assert not other.warnings()
