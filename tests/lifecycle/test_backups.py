"""Dumps, standbys and pg_upgrade."""

import subprocess

import psycopg
import pytest

import throwaway
from support import PRELOADED, Database, assert_no_crash, standby_of
from support.clusters import running

PREDICATE = "city = 'c1' AND size = 'm' AND nick = 'N1'"


def create_shop(db):
    """Tables whose OIDs, column numbers and enum labels all differ after a restore."""
    db.run(
        """CREATE EXTENSION citext; CREATE SCHEMA "odd.schema";
           CREATE TYPE size AS ENUM ('s', 'l', 'xl'); ALTER TYPE size ADD VALUE 'm' BEFORE 'l'""",
        """CREATE TABLE orders (gone int, part int, town text, size size, nick citext)
               PARTITION BY LIST (part);
           CREATE TABLE "odd.schema"."a ""b" PARTITION OF orders FOR VALUES IN (0);
           CREATE TABLE orders_1 PARTITION OF orders FOR VALUES IN (1);
           INSERT INTO orders SELECT 0, i / 20 % 2, 'c' || i % 20,
               (enum_range(NULL::size))[i % 4 + 1], 'n' || i % 20
           FROM generate_series(1, 10000) AS i;
           ALTER TABLE orders DROP gone;
           CREATE MATERIALIZED VIEW kept AS
               SELECT town AS city, size, nick FROM orders WHERE town <> 'new';
           CREATE VIEW seen AS TABLE kept;
           SELECT code_train('orders'), code_train('kept'), code_train('seen');
           ALTER TABLE orders RENAME town TO city""",
        "INSERT INTO orders SELECT i % 2, 'new', 'xl', 'Late' FROM generate_series(1, 300) AS i",
        "SELECT code_refresh('orders', 'append')",
    )
    db.create_twins()


def assert_shop_works(db):
    assert db.planned(PREDICATE, "orders") == db.planned(PREDICATE, "kept") == 500
    assert db.value("SELECT code_estimate('seen', %s)", PREDICATE) == 500
    assert db.planned("city = 'new' AND size = 'xl' AND nick = 'late'", "orders") == 300
    assert db.rows("SELECT DISTINCT state, changed_fraction FROM code_models") == [("ready", 0)]
    assert not db.notices


@pytest.mark.parametrize(
    ("dump", "restore"),
    [
        (["-Fp"], None),
        (["-Fp", "--exclude-table=twins"], None),
        (["-Fp", "--rows-per-insert=10000"], None),
        (["-Fc"], ["--single-transaction"]),
        (["-Fd", "-j2"], ["-j2"]),
    ],
    ids=["plain", "partial", "inserts", "custom", "parallel"],
)
def test_dump_and_restore(db, start, tmp_path, dump, restore):
    create_shop(db)
    db.run("CREATE TEMPORARY TABLE passing AS SELECT 1 AS a", "SELECT code_train('passing')")
    file = tmp_path / "dump"
    subprocess.run(["pg_dump", *dump, "-f", file], env=db.cluster.environment(db.name), check=True)

    restored = start(extension=False)
    if restore:
        command = ["pg_restore", "--exit-on-error", *restore, "-d", "postgres", file]
        subprocess.run(command, env=restored.cluster.environment(), check=True)
    else:
        restored.psql("-f", file)
    assert_shop_works(restored)
    restored.run("ANALYZE")
    assert_shop_works(restored)
    assert restored.value("SELECT count(*) FROM code_models") == 4 - ("twins" in dump[-1])

    restored.run("UPDATE orders SET size = 's'")
    assert restored.model("drifted_columns", "orders") == ["size"]
    restored.run("SELECT code_refresh('orders', 'warm')")
    assert restored.planned("city = 'c1' AND size = 's'", "orders") == 500


@pytest.mark.parametrize(
    "options", [[], ["--inserts"], ["--exclude-table-data=code_catalog.models"]]
)
def test_a_role_that_may_not_read_the_models_dumps_and_restores_without_them(start, options):
    db, restored = start(), start()
    db.create_twins()
    for each in [db, restored]:
        each.run("CREATE ROLE keeper LOGIN", "GRANT CREATE ON SCHEMA public TO keeper")
    db.run("ALTER TABLE twins OWNER TO keeper")
    restored.restore(db.dump("-Ukeeper", "--no-comments", "--no-acl", *options), "-Ukeeper")
    assert restored.count("true") == 10000
    assert restored.value("SELECT count(*) FROM code_catalog.models") == 0


def test_the_way_in_and_out_of_dumps_opens_no_model(start):
    db = start()
    db.create_twins()
    db.run("CREATE ROLE keeper LOGIN", "ALTER TABLE twins OWNER TO keeper")
    keeper = db.connect(user="keeper")
    assert not keeper.rows("TABLE code_catalog.dumped_models")
    assert not keeper.rows("SELECT code_catalog.models_to_dump()")
    for statement in [
        "INSERT INTO code_catalog.dumped_models VALUES ('-', '{}', '{}', now(), '{}', '')",
        "TABLE code_catalog.models",
        "SELECT code_catalog.forget('{}')",
    ]:
        assert keeper.error(statement)["SQLSTATE"] == b"42501", statement


def test_a_standby_follows_training(start):
    primary = start()
    primary.create_twins()
    assert primary.planned() == 500
    with standby_of(primary) as (standby, catch_up):
        assert standby.planned() == 500
        assert standby.value("SELECT p95 FROM code_evaluate('twins') LIMIT 1") < 1.1
        with pytest.raises(psycopg.errors.ReadOnlySqlTransaction):
            standby.run("SELECT code_train('twins')")

        primary.run("UPDATE twins SET a = 1, b = 1 WHERE a = 2", "SELECT code_train('twins')")
        catch_up()
        assert standby.planned() == 1000
        assert len(standby.model_files()) == 1
        primary.run("SELECT code_drop('twins')")
        catch_up()
        assert standby.planned() < 100
        assert not standby.shared_files()


def test_pg_upgrade(request, install):
    servers = sorted(map(install, request.config.getoption("server")), key=lambda s: s.major)
    old, new = servers[0], servers[-1]
    if old.major == new.major:
        pytest.skip("this needs two versions")
    with running(old, PRELOADED, "--data-checksums") as before:
        with Database(before) as db:
            db.run("CREATE EXTENSION code")
            create_shop(db)
            # 15.20 gives every column a "pg_attver" option, which 18.6 is too old to restore.
            db.run("UPDATE pg_attribute SET attoptions = NULL WHERE attoptions IS NOT NULL")
        before.control("stop")
        after = throwaway.Cluster(new)
        try:
            after.initialise(PRELOADED, "--data-checksums")
            directories = ["-b", old.bin, "-d", before.data, "-D", after.data]
            new.run("pg_upgrade", *directories, "-s", after.home, "--no-sync", cwd=after.home)
            after.control("start")
            with Database(after) as db:
                assert_shop_works(db)
                assert db.planned() == 500
                db.run("UPDATE twins SET a = (b + 1) % 20")
                assert db.model("state") == "stale"
            assert_no_crash(after)
        finally:
            after.remove()
