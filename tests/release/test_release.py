"""Packages, upgrade scripts and the documentation's examples."""

import gzip
import json
import re
import tomllib
from contextlib import contextmanager

import pytest

import throwaway
from support import PRELOADED, ROOT, Database
from support.clusters import running
from support.estimates import assert_scan

VERSION = tomllib.loads((ROOT / "Cargo.toml").read_text())["workspace"]["package"]["version"]
RELEASES = sorted((ROOT / "tests/released").glob("code--*.sql"))

INTERFACE = """
    SELECT pg_describe_object(classid, objid, 0), obj_description(objid, classid::regclass::name),
           CASE classid WHEN 'pg_proc'::regclass THEN pg_get_functiondef(objid)
                        WHEN 'pg_class'::regclass THEN pg_get_viewdef(objid) END,
           (SELECT relacl::text FROM pg_class WHERE oid = objid),
           (SELECT proacl::text FROM pg_proc WHERE oid = objid),
           (SELECT nspacl::text FROM pg_namespace WHERE oid = objid),
           (SELECT typreceive || ' ' || typsend FROM pg_type WHERE oid = objid),
           (SELECT extcondition[array_position(extconfig, objid)] FROM pg_extension
            WHERE extname = 'code'),
           ARRAY(SELECT pg_get_triggerdef(oid) || tgenabled::text FROM pg_trigger
                 WHERE tgrelid = objid ORDER BY tgname),
           ARRAY(SELECT attname || ' ' || atttypid::regtype FROM pg_attribute
                 WHERE attrelid = objid AND attnum > 0 AND NOT attisdropped ORDER BY attnum)
    FROM pg_depend WHERE deptype = 'e'
      AND refobjid = (SELECT oid FROM pg_extension WHERE extname = 'code')
    ORDER BY 1"""


@contextmanager
def installed_script(installation, name, script):
    """Later tests use the same installation, so they must not find the script."""
    path = installation.extension / name
    path.write_text(script)
    try:
        yield
    finally:
        path.unlink()


def is_upgraded_to_current(db, script, version):
    """Whether a release's script and the upgrade scripts give what a new installation gets."""
    expected = db.rows(INTERFACE)
    installation = db.cluster.installation
    with (
        installed_script(installation, "code--released.sql", script),
        installed_script(installation, f"code--released--{version}.sql", ""),
    ):
        db.run("DROP EXTENSION code", "CREATE EXTENSION code VERSION released")
        db.run("ALTER EXTENSION code UPDATE")
    return db.rows(INTERFACE) == expected


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_each_release_upgrades_to_the_current_interface(db, release):
    version = release.stem.removeprefix("code--")
    assert is_upgraded_to_current(db, release.read_text(), version), (
        "sql/code.sql changed without an upgrade script; see docs/contributing.md"
    )


def create_first_release(db, installation):
    script = (ROOT / "tests/released/code--0.1.0.sql").read_text()
    with installed_script(installation, "code--0.1.0.sql", script):
        db.run("CREATE EXTENSION code VERSION '0.1.0'")


def restore_first_release(db):
    """Loads a dump of generated tables that release 0.1.0 trained."""
    db.restore(gzip.decompress((ROOT / "tests/released/dump-0.1.0.sql.gz").read_bytes()))


def assert_first_release_serves(db):
    assert (
        db.planned("city = 'c1' AND size = 'm' AND nick = 'N1' AND tags = '{1}'", "orders") == 100
    )
    assert db.rows("SELECT relation::text, columns, state FROM code_models ORDER BY 1") == [
        ("customers", 2, "ready"),
        ("orders", 5, "ready"),
    ]
    assert db.planned(table="customers") == 100
    assert not db.notices


def test_a_dump_of_the_first_release_restores(start):
    db = start(extension=False)
    restore_first_release(db)
    # Its row type has lost a field on the way, so those values are not read.
    assert_first_release_serves(db)
    db.run("SELECT code_refresh('customers', 'weights'), code_refresh('orders', 'weights')")
    assert_first_release_serves(db.connect())


def test_a_dump_of_the_second_release_restores_with_its_links_and_derived_columns(start):
    db = start(extension=False)
    db.restore(gzip.decompress((ROOT / "tests/released/dump-0.2.0.sql.gz").read_bytes()))
    for predicate in ["""payment @> '{"card": true}'""", "tags @> '{0}'", "till * clerk = 0"]:
        assert db.planned(f"{predicate} AND till = 0", "sales") == 500
    for table in ["sales", "visits"]:
        assert db.planned("kind = 'flagship'", f"{table} JOIN shops ON id = shop") == 1000
    assert not db.notices


def test_a_dump_of_the_third_release_restores_with_its_segments_words_and_tenants(start):
    db = start(extension=False)
    db.restore(gzip.decompress((ROOT / "tests/released/dump-0.3.0.sql.gz").read_bytes()))
    models = "SELECT relation::text, segments, trained_rows, state FROM code_models ORDER BY 1"
    assert db.rows(models) == [("members", 1, 100, "ready"), ("posts", 3, 3500, "ready")]
    for predicate, rows in [
        ("words @@ 'rain' AND topic = 1", 500),
        ("shown @> 25 AND topic = 2", 500),
        ("topic = 8 AND month = 2", 300),
        ("topic = 9 AND month = 3", 1200),
    ]:
        assert db.planned(predicate, "posts") == pytest.approx(rows, rel=0.02), predicate
    join = "posts p JOIN members m ON m.id = p.author AND m.club = p.club"
    assert db.planned("true", join) == pytest.approx(3500, rel=0.02)
    assert not db.notices


@pytest.mark.parametrize(
    ("release", "table", "predicate"),
    [
        ("0.1.0", "orders", "city = 'c1' AND size = 'm'"),
        ("0.2.0", "sales", "till = 0 AND tags @> '{0}'"),
    ],
)
def test_an_earlier_releases_model_can_be_appended_to(start, release, table, predicate):
    db = start(extension=False)
    db.restore(gzip.decompress((ROOT / f"tests/released/dump-{release}.sql.gz").read_bytes()))
    rows = db.model("trained_rows", table)
    db.run(
        f"INSERT INTO {table} SELECT * FROM {table} WHERE {predicate} LIMIT 40",
        f"SELECT code_refresh('{table}', 'append')",
    )
    assert (db.model("segments", table), db.model("trained_rows", table)) == (2, rows + 40)
    assert_scan(db, table, predicate, within=1)


def test_the_first_releases_catalog_serves_until_it_is_updated(start, installation):
    db = start(extension=False)
    create_first_release(db, installation)
    restore_first_release(db)
    # As if this cluster had trained the model, under a snapshot in that release's form.
    db.run(
        """UPDATE code_catalog.models SET definition = definition::jsonb || jsonb_build_object(
               'writer', ARRAY[(SELECT system_identifier FROM pg_control_system()), txid_current()],
               'horizon', format('{"snapshot": {"next": %s, "running": [5, 4], "own": [0, 0],
                                  "command": 0}}', txid_current())::jsonb)
           WHERE relation::text = 'public.orders'"""
    )
    assert_first_release_serves(db)
    db.create_twins()
    assert db.connect().planned() == 500
    db.run("DROP TABLE twins")

    planner = db.connect()
    assert_first_release_serves(planner)
    db.run("ALTER EXTENSION code UPDATE")
    assert_first_release_serves(planner)
    db.run("UPDATE orders SET size = 's'")
    assert db.model("state", "orders") == "stale"


def test_the_second_release_logs_a_training_before_it_is_updated(start, installation):
    db = start(extension=False)
    script = (ROOT / "tests/released/code--0.2.0.sql").read_text()
    with installed_script(installation, "code--0.2.0.sql", script):
        db.run("CREATE EXTENSION code VERSION '0.2.0'")
    db.create_twins()
    db.run("CREATE VIEW log AS SELECT relation::text, mode, reason FROM code_activity")
    assert db.rows("TABLE log") == [("twins", "train", "by hand: code_train")]
    db.run("ALTER EXTENSION code UPDATE")
    assert db.rows("TABLE log") == [("twins", "train", "by hand: code_train")]


def test_an_update_keeps_the_users_views_and_privileges(start, installation):
    db = start(extension=False)
    create_first_release(db, installation)
    db.create_twins(train=False)
    db.run(
        "CREATE ROLE trainer; CREATE ROLE outsider",
        "REVOKE EXECUTE ON FUNCTION code_train FROM PUBLIC",
        "GRANT EXECUTE ON FUNCTION code_train TO trainer",
        "ALTER TABLE twins OWNER TO outsider",
        "CREATE VIEW training AS SELECT trained_rows, state FROM code_train('twins')",
        "CREATE VIEW evaluation AS SELECT max FROM code_evaluate('twins', '{a = 1 AND b = 1}')",
        "CREATE VIEW overview AS SELECT * FROM code_models",
        "ALTER EXTENSION code UPDATE TO '0.2.0'",
        "CREATE VIEW comparison AS SELECT plan_differs FROM code_compare('{TABLE twins}')",
        "REVOKE EXECUTE ON FUNCTION code_compare FROM PUBLIC",
        "ALTER EXTENSION code UPDATE",
    )
    assert db.rows("TABLE comparison") == [(False,)]
    assert not db.value(
        "SELECT has_function_privilege('outsider', 'code_compare'::regproc, 'EXECUTE')"
    )
    assert db.rows("TABLE training") == [(10000, "ready")]
    assert sorted(db.rows("TABLE evaluation")) == [(1,), (20,)]
    assert db.rows("SELECT relation::text, state FROM overview") == [("twins", "ready")]
    db.run("SET ROLE outsider")
    assert b"for function code_train" in db.error("SELECT code_train('twins')")["MESSAGE_PRIMARY"]
    db.run("RESET ROLE", "ALTER TABLE twins OWNER TO trainer", "SET ROLE trainer")
    assert db.value("SELECT state FROM code_train('twins', read_rows => 10000)") == "ready"


def test_a_change_without_an_upgrade_script_is_caught(db):
    script = (ROOT / "sql/code.sql").read_text().replace("DEFAULT 200", "DEFAULT 100")
    assert not is_upgraded_to_current(db, script, VERSION)


def test_versions_agree():
    meta = json.loads((ROOT / "META.json").read_text())
    assert meta["version"] == meta["provides"]["code"]["version"] == VERSION


def test_the_debian_package_trains_and_plans(installation):
    if not installation.pg_config.is_relative_to("/usr/lib/postgresql"):
        pytest.skip("this server is not Debian's")
    name = f"postgresql-{installation.major}-code_{VERSION}_*.deb"
    [package] = installation.package.parent.glob(name)
    with (
        throwaway.installed(installation.pg_config, package) as packaged,
        running(packaged, PRELOADED) as cluster,
        Database(cluster) as db,
    ):
        db.run("CREATE EXTENSION code")
        db.create_twins()
        assert db.planned() == 500


def test_the_documented_sql_runs(start):
    db = start(extension=False)
    pages = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    examples = [e for p in pages for e in re.findall(r"```sql\n(.*?)```", p.read_text(), re.S)]
    assert len(examples) > 5
    db.psql("-f", ROOT / "tests/flights.sql")
    for example in examples:
        db.psql("-c", example)


def test_the_reference_names_everything(db):
    names = db.rows(
        """SELECT proname FROM pg_proc WHERE proname ~ '^code_'
           UNION SELECT unnest(proargnames) FROM pg_proc WHERE proname ~ '^code_'
           UNION SELECT unnest(ARRAY[table_name, column_name]) FROM information_schema.columns
                 WHERE table_name ~ '^code_'
           UNION SELECT name FROM pg_settings WHERE name ~ '^code\\.'"""
    )
    reference = (ROOT / "docs/reference.md").read_text()
    assert [name for (name,) in names if f"`{name}`" not in reference] == []
