"""Stopping a training leaves the old model whole, and no thread behind."""

import os
import resource
import signal
from pathlib import Path

import psycopg
import pytest

from support import in_background, new_crashes, reconnect, wait_until

NOISE = """CREATE TABLE twins AS
    SELECT i % 20 AS a, i % 20 AS b, hashint4(i) % 2000 AS c, hashint4(-i) % 2000 AS d
    FROM generate_series(1, 200000) AS i"""
# Hours of work.
ENDLESS = """SELECT code_train('twins', max_size => '150MB', blocks => '[["a","b","c","d"]]',
                               method => 'als', rank => 1500, bins => 4000)"""


def threads(db):
    return len(list(Path(f"/proc/{db.pid}/task").iterdir()))


@pytest.fixture
def trained(start):
    db = start()
    db.run(NOISE, "SELECT code_train('twins', '{a,b}')")
    return db


def assert_old_model(db):
    assert (db.model("columns"), db.planned()) == (2, 10000)
    assert not db.rows("TABLE code_progress")


@pytest.mark.parametrize("how", ["cancel", "terminate", "kill"])
def test_while_fitting(trained, how):
    victim = trained.connect()
    with in_background(victim, ENDLESS) as training:
        progress = "SELECT pid, relation::text, phase, done, total FROM code_progress"
        expected = [(victim.pid, "twins", "fitting blocks", 0, 1)]
        wait_until(lambda: trained.rows(progress) == expected and threads(victim) > 1)
        if how == "kill":
            os.kill(victim.pid, signal.SIGKILL)
        else:
            trained.run(f"SELECT pg_{how}_backend({victim.pid})")
        error = training.exception()

    if how == "cancel":
        assert isinstance(error, psycopg.errors.QueryCanceled)
        wait_until(lambda: threads(victim) == 1)
        assert_old_model(victim)
    elif how == "terminate":
        assert isinstance(error, psycopg.errors.AdminShutdown)
        wait_until(lambda: not Path(f"/proc/{victim.pid}").exists())
        assert_old_model(trained)
    else:
        wait_until(lambda: "reinitializing" in trained.cluster.log.read_text())
        death, _statement = new_crashes(trained.cluster)
        assert death.startswith(f"(PID {victim.pid}) was terminated by signal 9")
        assert_old_model(reconnect(trained))


def test_statement_timeout(trained):
    for timeout in [30, 150, 1500]:
        trained.run(f"SET statement_timeout = {timeout}")
        with pytest.raises(psycopg.errors.QueryCanceled):
            trained.run(ENDLESS)
        wait_until(lambda: threads(trained) == 1)
        trained.run("RESET statement_timeout")
        assert_old_model(trained)


def test_an_error_while_scanning_a_view(db):
    db.run("CREATE TABLE base AS SELECT i FROM generate_series(1, 5000) AS i")
    db.run("CREATE VIEW twins AS SELECT 1 / i AS a FROM base", "SELECT code_train('twins')")
    db.run("INSERT INTO base VALUES (0)")
    with pytest.raises(psycopg.errors.DivisionByZero):
        db.run("SELECT code_train('twins')")
    assert db.model("trained_rows") == 5000
    assert db.value("SELECT current_setting('search_path')") == '"$user", public'


def test_little_memory_samples_and_says_so(db):
    db.run(NOISE, "SET code.train_memory = '2MB'", "SELECT code_train('twins')")
    assert 0 < db.model("sample_rows") < db.model("trained_rows") == 200000
    assert db.planned() == pytest.approx(10000, rel=0.15)


def arenas(db):
    """Counts the heaps of a backend's threads, which glibc aligns to 64MB."""
    lines = db.mappings()
    return sum(int(line.split("-")[0], 16) % (64 << 20) == 0 and "rw-p" in line for line in lines)


def limit_memory(admin, backend, megabytes):
    """Leaves a backend so much more room than it has mapped. Only its own user may do that."""
    pages = int(Path(f"/proc/{backend.pid}/statm").read_text().split()[0])
    limit = pages * resource.getpagesize() + (megabytes << 20)
    admin.run(f"COPY (SELECT) TO PROGRAM 'prlimit --pid {backend.pid} --as={limit}:; cat'")


@pytest.mark.parametrize("phase", ["surveying values", "counting rows", "fitting blocks"])
def test_memory_that_runs_out_midway_is_an_error(trained, phase):
    trained.run("INSERT INTO twins SELECT a, b, d + i, c FROM twins, generate_series(1, 2) AS i")
    trained.run("SELECT code_train('twins', '{a,b}')")
    victim = trained.connect()
    # A stack that cannot grow ends any process, so it is grown first.
    with pytest.raises(psycopg.errors.StatementTooComplex):
        victim.run("SELECT repeat('[', 1000000)::jsonb")
    with in_background(victim, ENDLESS) as training:
        wait_until(lambda: trained.rows("SELECT FROM code_progress WHERE phase = %s", phase))
        limit_memory(trained, victim, 0)
        assert isinstance(
            training.exception(), psycopg.errors.OutOfMemory | psycopg.errors.InsufficientResources
        )
    assert (victim.model("columns"), victim.planned()) == (2, 30000)


def test_every_thread_has_its_arena_before_rows_are_read(db):
    """glibc ends the process if a new thread finds no arena, and no memory to make one."""
    db.run("CREATE VIEW twins AS SELECT 1 / i AS a FROM generate_series(0, 9) AS i")
    for _ in range(10):
        with db.connect() as trainer:
            trainer.run("SET code.train_threads = 4")
            with pytest.raises(psycopg.errors.DivisionByZero):
                trainer.run("SELECT code_train('twins')")
            # One for each thread that fits, and one for the thread that leads them.
            assert arenas(trainer) >= 5


def test_a_system_that_refuses_memory_lowers_the_cap(trained):
    trained.run("SET code.train_memory = '1TB'", "SET code.train_threads = 1")
    limit_memory(trained, trained, 8)
    with pytest.raises(psycopg.errors.OutOfMemory):
        trained.run("SELECT code_train('twins')")
    assert_old_model(trained)
    limit_memory(trained, trained, 90)
    assert trained.value("SELECT sample_rows FROM code_train('twins')") < 200000
