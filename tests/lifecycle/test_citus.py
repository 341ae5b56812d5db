"""Citus' shards are trained on the nodes that hold them. Without Citus, these are skipped."""

import psycopg
import pytest

from support import PRELOADED, nodes

SETTINGS = PRELOADED | {
    "shared_preload_libraries": "citus,code",
    "citus.enable_statistics_collection": "off",
    "citus.shard_count": "4",
    "citus.node_conninfo": "sslmode=disable",
}
SHOP = """
    CREATE TABLE kinds (id int PRIMARY KEY, family int);
    CREATE TABLE "Cus tomers" (shop int, id int, tier int, PRIMARY KEY (shop, id));
    CREATE TABLE twins (shop int, customer int, kind int, a int, b int);
    SELECT create_reference_table('kinds');
    SELECT create_distributed_table('"Cus tomers"', 'shop');
    SELECT create_distributed_table('twins', 'shop')"""
ROWS = """
    INSERT INTO kinds SELECT i, i / 5 FROM generate_series(0, 19) AS i;
    INSERT INTO "Cus tomers" SELECT shop, id, least(id / 5, 3)
    FROM generate_series(1, 8) AS shop, generate_series(0, 99) AS id;
    INSERT INTO twins
    SELECT shop, CASE WHEN i % 10 > 0 THEN i % 5 ELSE i / 10 % 100 END, i % 20, i % 20, i % 20
    FROM generate_series(1, 8) AS shop, generate_series(1, 2000) AS i"""
FOREIGN_KEYS = """
    ALTER TABLE twins ADD FOREIGN KEY (kind) REFERENCES kinds;
    ALTER TABLE twins ADD FOREIGN KEY (shop, customer) REFERENCES "Cus tomers\""""
FILTER = "SELECT FROM twins WHERE shop = 3 AND a = 1 AND b = 1"
JOIN = """SELECT FROM twins t JOIN "Cus tomers" c ON (c.shop, c.id) = (t.shop, t.customer)
          WHERE t.shop = 3 AND c.tier = 0"""


def add_node(coordinator, node):
    coordinator.rows("SELECT citus_add_node(%s, 5432)", str(node.cluster.home))


@pytest.fixture
def cluster(installation, start):
    """A coordinator and two workers, which reach each other through their sockets."""
    if not (installation.extension / "citus.control").exists():
        pytest.skip("Citus is not installed")
    coordinator, *workers = [start(SETTINGS, extension=False) for _ in range(3)]
    for node in [coordinator, *workers]:
        # A node also connects to itself, by default at localhost.
        node.run(f"ALTER SYSTEM SET citus.local_hostname = '{node.cluster.home}'")
        node.run("SELECT pg_reload_conf()", "CREATE EXTENSION citus")
    coordinator.rows("SELECT citus_set_coordinator_host(%s, 5432)", str(coordinator.cluster.home))
    for worker in workers:
        add_node(coordinator, worker)
    coordinator.run("CREATE EXTENSION code", *SHOP.split(";"), *ROWS.split(";"), "ANALYZE")
    return coordinator, workers


def planned_on_worker(db, query):
    task = next(node for node in nodes(db.plan(query)) if "Distributed Query" in node)
    return task["Distributed Query"]["Job"]["Tasks"][0]["Remote Plan"][0][0]["Plan"]["Plan Rows"]


def shard_models(workers):
    return [worker.value("SELECT count(*) FROM code_catalog.models") for worker in workers]


def states(db):
    return dict(db.rows("SELECT relation::text, state FROM code_models"))


def test_training_refreshing_and_dropping_act_on_the_shards(cluster):
    db, workers = cluster
    assert planned_on_worker(db, FILTER) < 20
    trained = db.rows(
        "SELECT state, trained_rows, columns FROM code_train('twins', '{shop, a, b}')"
    )
    assert (trained, shard_models(workers)) == ([("ready", 16000, 3)], [2, 2])
    assert planned_on_worker(db, FILTER) == 100

    db.run("INSERT INTO twins SELECT 3, 1, 1, 1, 1 FROM generate_series(1, 400)")
    assert planned_on_worker(db, FILTER) == 500
    assert db.model("changed_fraction") > 0
    refreshed = (
        "SELECT trained_rows, changed_fraction, segments FROM code_refresh('twins', 'append')"
    )
    assert db.rows(refreshed) == [(16400, 0, 2)]

    assert [db.value("SELECT code_drop('twins')") for _ in range(2)] == [True, False]
    assert (states(db), shard_models(workers)) == ({}, [0, 0])
    assert db.error("SELECT code_refresh('twins')")["SQLSTATE"] == b"42704"


@pytest.mark.parametrize("is_declared", [False, True])
def test_training_all_learns_the_links_between_shards(cluster, is_declared):
    db, _ = cluster
    if is_declared:
        db.run("SELECT code_link('twins', '{kind}', 'kinds')")
        db.run("""SELECT code_link('twins', '{shop, customer}', '"Cus tomers"')""")
    else:
        db.run(*FOREIGN_KEYS.split(";"))
    db.run("CALL code_train_all()")
    assert not db.warnings()
    # The coordinator holds a copy of the reference table too.
    copy = db.value(
        """SELECT shard_name(logicalrelid, shardid) FROM pg_dist_shard
           WHERE logicalrelid = 'kinds'::regclass"""
    )
    assert states(db) == dict.fromkeys(["kinds", copy, '"Cus tomers"', "twins"], "ready")
    assert db.model("trained_rows", "kinds") == 20
    links = "SELECT state, reason FROM code_links WHERE relation = 'twins'::regclass"
    assert db.rows(links) == [("ready", None)] * 2
    truth = db.value(f"SELECT count(*) FROM ({JOIN}) AS joined")
    assert planned_on_worker(db, JOIN) == pytest.approx(truth, rel=0.1)


def test_a_declared_link_is_removed_from_the_shards(cluster):
    db, workers = cluster
    db.run("SELECT code_link('twins', '{kind}', 'kinds')", "CALL code_train_all()")
    declared = "SELECT count(*) FROM code_links WHERE source = 'declared'"
    assert [worker.value(declared) for worker in workers] == [2, 2]
    assert db.value("SELECT code_unlink('twins', '{kind}', 'kinds')")
    assert [worker.value(declared) for worker in workers] == [0, 0]


def test_a_shard_that_has_moved_is_shown_and_then_trained_with_the_same_arguments(cluster):
    db, workers = cluster
    db.run("SELECT code_train('twins', '{shop, a, b}')")
    shard, source = db.rows(
        "SELECT shardid, nodename FROM citus_shards WHERE table_name = 'twins'::regclass"
    )[0]
    [destination] = {str(worker.cluster.home) for worker in workers} - {source}
    move = "SELECT citus_move_shard_placement(%s, %s, 5432, %s, 5432, 'block_writes')"
    db.rows(move, shard, source, destination)
    assert db.model("state") == "partial" and f"twins_{shard} on" in db.model("reason")
    assert db.rows("SELECT state, columns FROM code_refresh('twins')") == [("ready", 3)]


def test_a_node_that_is_down_is_named(cluster):
    db, workers = cluster
    db.run("SELECT code_train('twins')")
    workers[1].cluster.control("stop", "--mode=fast")
    assert db.model("state") == "partial" and "gave no answer" in db.model("reason")
    with pytest.raises(psycopg.errors.ObjectNotInPrerequisiteState, match="failed for shard"):
        db.run("SELECT code_refresh('twins', 'full')")
    workers[1].cluster.control("start")


def test_bad_calls_are_refused_before_any_shard_is_touched(cluster):
    db, workers = cluster
    db.run("CREATE ROLE stranger LOGIN")
    stranger = db.connect(user="stranger")
    assert db.error("SELECT code_train('twins', '{nothing}')")["SQLSTATE"] == b"42703"
    assert stranger.error("SELECT code_train('twins')")["SQLSTATE"] == b"42501"
    db.run("BEGIN", "ALTER TABLE twins ADD c int")
    assert db.error("SELECT code_train('twins')")["SQLSTATE"] == b"55006"
    db.run("ROLLBACK")
    assert shard_models(workers) == [0, 0]
    db.run("SELECT code_train('twins')")
    assert states(stranger) == {}


def test_an_owner_who_is_no_superuser(cluster):
    db, _ = cluster
    db.run("CREATE ROLE keeper LOGIN", "ALTER TABLE twins OWNER TO keeper")
    keeper = db.connect(user="keeper")
    assert keeper.rows("SELECT state, trained_rows FROM code_train('twins')") == [("ready", 16000)]


def test_another_users_function_of_the_same_name_is_not_called(cluster):
    db, workers = cluster
    db.run("SELECT code_train('twins')")
    for worker in workers:
        worker.run(
            "SET citus.enable_ddl_propagation = off",
            "CREATE FUNCTION code_drop(text) RETURNS boolean RETURN false",
        )
    assert db.value("SELECT code_drop('twins')")
    assert shard_models(workers) == [0, 0]


def test_a_link_from_a_table_that_is_locked_or_is_another_users(cluster):
    db, _ = cluster
    db.run("SELECT code_link('twins', '{kind}', 'kinds')", "BEGIN", "ALTER TABLE twins ADD c int")
    assert db.error("SELECT code_train('kinds')")["SQLSTATE"] == b"55006"
    db.run("ROLLBACK", "CREATE ROLE keeper LOGIN", "ALTER TABLE kinds OWNER TO keeper")
    assert db.connect(user="keeper").value("SELECT state FROM code_train('kinds')") == "ready"
