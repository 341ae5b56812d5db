"""Loading the library, and living beside other extensions."""

import pytest

from support import TWINS, nodes


@pytest.mark.parametrize("setting", ["shared_preload_libraries", "session_preload_libraries"])
def test_preloaded(start, setting):
    db = start({setting: "code"})
    db.create_twins()
    assert db.connect().planned() == 500
    assert not db.warnings()


def test_training_says_how_to_preload(start):
    db = start({"session_preload_libraries": "auto_explain"})
    db.create_twins()
    other = db.connect()
    assert (db.planned(), other.planned()) == (500, 25)
    other.run("LOAD 'code'")
    assert other.planned() == 500
    assert db.value("SELECT count(*) FROM code_explain('twins', 'true') WHERE note ~ 'preloaded'")

    [(message, hint)] = db.warnings()
    assert "other connections will not use this model" in message
    db.run(hint[hint.index("ALTER") : hint.index(";")], "SELECT code_train('twins')")
    assert len(db.warnings()) == 1
    fixed = db.connect()
    assert fixed.planned() == 500
    assert fixed.value("SHOW session_preload_libraries") == "auto_explain, code"


def test_dropping_a_table_needs_no_library(start):
    db = start({})
    db.create_twins()
    db.connect().run("DROP TABLE twins")
    assert db.value("SELECT count(*) FROM code_catalog.models") == 0


@pytest.mark.parametrize("level", ["READ COMMITTED", "SERIALIZABLE"])
def test_tables_can_be_dropped_when_the_library_is_gone(start, installation, level):
    db = start({})
    db.create_twins()
    library = installation.lib / "code.so"
    hidden = library.rename(library.with_name("hidden"))
    try:
        db.connect().run(f"BEGIN ISOLATION LEVEL {level}", "DROP TABLE twins", "COMMIT")
    finally:
        hidden.rename(library)
    db.create_twins()
    assert db.value("SELECT count(*) FROM code_catalog.models") == 1


def test_a_database_without_the_extension_is_unaffected(start):
    db = start(extension=False)
    db.create_twins(train=False)
    db.run(
        """CREATE SCHEMA code_catalog;
           CREATE TABLE code_catalog.models AS SELECT 'twins'::regclass::oid AS relation;
           CREATE INDEX models_relation ON code_catalog.models (relation)"""
    )
    other = db.connect()
    assert other.planned() == 25
    assert not other.notices


def test_dropping_the_extension_ends_its_estimates(db):
    db.create_twins()
    other = db.connect()
    assert other.planned() == 500
    db.run("DROP EXTENSION code")
    assert (other.planned(), db.shared_files()) == (25, [])
    db.run("CREATE SCHEMA tools", "CREATE EXTENSION code SCHEMA tools")
    db.run("SELECT tools.code_train('twins')")
    assert other.planned() == 500


def test_default_privileges_do_not_open_the_catalog(start):
    db = start(extension=False)
    db.run(
        "CREATE ROLE reader",
        "ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO reader, PUBLIC",
        "ALTER DEFAULT PRIVILEGES GRANT USAGE ON SCHEMAS TO reader",
        "CREATE EXTENSION code",
    )
    assert not db.value("SELECT has_table_privilege('reader', 'code_catalog.models', 'SELECT')")


def test_icu_collations(db):
    if not db.value("SELECT count(*) FROM pg_collation WHERE collprovider = 'i' AND oid > 10000"):
        pytest.skip("this server is built without ICU")
    db.run(
        "CREATE COLLATION loose (provider = icu, locale = 'und-u-ks-level1', deterministic = off)",
        """CREATE TABLE words AS
           SELECT w COLLATE "und-x-icu" AS sorted, w COLLATE loose AS loose, w AS plain
           FROM unnest('{a,A,á,b,B,Z,z,_}'::text[]) AS w, generate_series(1, 50)""",
        "SELECT code_train('words')",
    )
    for predicate in [
        "sorted < 'b' AND plain < 'b'",
        "sorted COLLATE \"C\" < 'b' AND plain > 'A'",
        "loose = 'A' AND plain <> 'a'",
        "plain COLLATE loose = 'Á' AND sorted <> 'a'",
        "loose IN ('z', 'B') AND sorted > 'b'",
    ]:
        assert db.planned(predicate, "words") == db.count(predicate, "words"), predicate


@pytest.mark.parametrize("order", [1, -1])
def test_other_hooks_keep_working(start, installation, order):
    libraries = ["code", "pg_stat_statements", "auto_explain"]
    has_hypopg = (installation.lib / "hypopg.so").exists()
    libraries += ["hypopg"] * has_hypopg
    settings = {"shared_preload_libraries": ",".join(libraries[::order])}
    db = start(settings | {"auto_explain.log_min_duration": "0"})
    db.run("CREATE EXTENSION pg_stat_statements")
    db.create_twins()
    assert (db.planned(), db.count(TWINS)) == (500, 500)
    assert (
        db.value("SELECT calls FROM pg_stat_statements WHERE query ~ '^SELECT count.*twins'") == 1
    )
    assert "rows=500 " in db.cluster.log.read_text()

    assert has_hypopg or installation.major > 15
    if has_hypopg:
        # With or without us, auto_explain cannot name an index that hypopg has just put away.
        db.run("SET auto_explain.log_min_duration = -1")
        db.run("CREATE EXTENSION hypopg", "SET enable_seqscan = off", "SET enable_indexscan = off")
        db.run("SELECT hypopg_create_index('CREATE INDEX ON twins (a, b)')")
        plan = db.plan(f"SELECT id FROM twins WHERE {TWINS}")
        assert [(n["Node Type"], n["Plan Rows"]) for n in nodes(plan)] == [
            ("Bitmap Heap Scan", 500),
            ("Bitmap Index Scan", 500),
        ]
