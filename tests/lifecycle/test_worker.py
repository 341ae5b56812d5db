"""Background refresh."""

import re

import pytest

from support import EAGER, PRELOADED, wait_until

GROWTH = "INSERT INTO twins SELECT i, 77, 77 FROM generate_series(1, 2000) AS i"


@pytest.fixture
def eager(start):
    return start(EAGER)


def test_stale_models_are_refreshed_in_every_database(eager):
    eager.run("CREATE DATABASE bare", "CREATE DATABASE exempt", "CREATE DATABASE second")
    eager.run("ALTER DATABASE exempt SET code.auto_refresh = off")
    exempt, second = eager.connect("exempt"), eager.connect("second")
    for db in [exempt, second, eager]:
        db.run("CREATE EXTENSION IF NOT EXISTS code")
        db.create_twins()
        db.create_twins("calm")
        db.run("INSERT INTO calm SELECT * FROM calm LIMIT 100", GROWTH)
    for db in [second, eager]:
        wait_until(lambda db=db: db.model("trained_rows") == 12000)
        assert db.planned("a = 77 AND b = 77") == 2000
        assert db.model("trained_rows", "calm") == 10000
    assert exempt.model("trained_rows") == 10000
    assert not re.search("ERROR|WARNING", eager.cluster.log.read_text())


def test_it_runs_as_the_owner(eager):
    eager.run(
        "CREATE ROLE keeper",
        "CREATE VIEW twins AS SELECT ''::name AS who",
        "ALTER VIEW twins OWNER TO keeper",
        "SELECT code_train('twins')",
        "CREATE OR REPLACE VIEW twins AS SELECT current_user AS who FROM generate_series(1, 7)",
    )
    wait_until(lambda: eager.model("trained_rows") == 7)
    assert eager.value("SELECT code_estimate('twins', $$who = 'keeper'$$)") == 7


def test_it_backs_off_after_a_failure(eager):
    eager.create_twins(train=False)
    eager.run("SELECT code_train('twins', max_size => '8kB')")
    eager.run("ALTER TABLE twins " + ", ".join(f"ADD c{n} int" for n in range(99)), GROWTH)

    def delays():
        return re.findall(r"tried again in (\d+) s", eager.cluster.log.read_text())

    wait_until(lambda: len(delays()) >= 2)
    assert delays()[:2] == ["2", "4"]
    assert eager.model("trained_rows") == 10000


def start_endless_refresh(db):
    db.run(
        "CREATE TABLE twins (a int, b int, c int) PARTITION BY RANGE (a)",
        "CREATE TABLE part PARTITION OF twins DEFAULT; INSERT INTO twins VALUES (1, 1, 1)",
        """SELECT code_train('twins', max_size => '150MB', blocks => '[["a","b","c"]]',
                             method => 'als', rank => 1500, bins => 4000)""",
        """INSERT INTO twins SELECT i % 1000, hashint4(i) % 2000, hashint4(-i) % 2000
           FROM generate_series(1, 200000) AS i""",
    )
    wait_until(lambda: db.rows("SELECT FROM code_progress WHERE phase = 'fitting blocks'"))


@pytest.mark.parametrize(
    "ddl", ["ALTER TABLE twins ADD d int", "ALTER TABLE part ALTER a SET NOT NULL"]
)
def test_it_yields_to_ddl(eager, ddl):
    start_endless_refresh(eager)
    eager.run("SET lock_timeout = '60s'", ddl)
    # The worker gives up its locks before it logs why.
    wait_until(lambda: "is in another command's way" in eager.cluster.log.read_text())
    assert eager.model("trained_rows") == 1


def test_it_does_not_block_drop_database(eager):
    eager.run("CREATE DATABASE doomed")
    with eager.connect("doomed") as doomed:
        doomed.run("CREATE EXTENSION code")
        start_endless_refresh(doomed)
    eager.run("DROP DATABASE doomed")
    assert "is in another command's way" in eager.cluster.log.read_text()


def test_a_broken_view_holds_up_no_other_model(eager):
    eager.run("CREATE VIEW circle AS SELECT 1 AS a", "SELECT code_train('circle')")
    eager.run("CREATE OR REPLACE VIEW circle AS TABLE circle")
    eager.create_twins()
    eager.run(GROWTH)
    wait_until(lambda: eager.model("trained_rows") == 12000)
    assert eager.model("state", "circle") == "stale"


def test_a_restored_model_gets_a_new_baseline(eager):
    eager.create_twins()
    trained_at = eager.model("trained_at")
    # To the extension, any row that it did not write itself comes from a restore.
    eager.run("UPDATE code_catalog.models SET model = model")
    wait_until(lambda: eager.model("trained_at") > trained_at)


def test_the_launcher_idles_while_there_is_no_background_work(start):
    db = start(PRELOADED | {"autovacuum_naptime": "1"})
    launcher = "SELECT pid FROM pg_stat_activity WHERE backend_type = 'code launcher'"
    db.create_twins()
    db.run(GROWTH, "SELECT pg_sleep(1.5)")
    assert "FATAL" not in db.cluster.log.read_text()
    assert wait_until(lambda: db.rows(launcher)) and db.model("trained_rows") == 10000
    db.configure("code.auto_refresh", "on")
    wait_until(lambda: db.model("trained_rows") == 12000)
