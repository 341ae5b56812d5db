"""What the cluster tests share."""

import os
import re
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from weakref import WeakKeyDictionary

import psycopg
import pytest
from psycopg.pq import DiagnosticField

import throwaway
from client import Client

ROOT = Path(__file__).parents[2]
PRELOADED = {"shared_preload_libraries": "code", "code.auto_refresh": "off", "autovacuum": "off"}
EAGER = PRELOADED | {"code.auto_refresh": "on", "autovacuum_naptime": "1"}
# The worker is idle until a test switches it on, and its starts are logged for `let_worker_pass`.
WATCHED = PRELOADED | {"autovacuum_naptime": "1", "log_min_messages": "debug1"}

# The worker's rows of the view.
BACKGROUND_ACTIVITY = "(SELECT * FROM code_activity WHERE reason NOT LIKE 'by hand:%') AS jobs"

# 500 rows, which PostgreSQL takes for 25.
TWINS = "a = 1 AND b = 1"

# A failed assertion with its backtrace, a panic, or a process that any signal or exit has ended.
CRASH = re.compile(
    r"""TRAP:\ .* (?:\n .* \[0x[0-9a-f]+\])*
      | PANIC:\ .*
      | \(PID\ \d+\)\ (?:was\ terminated\ by\ signal | exited\ with\ exit\ code\ (?![01]\b)) .*
      | Failed\ process\ was\ running: .* (?:\n\t .*)*""",
    re.VERBOSE,
)
checked_log_bytes = WeakKeyDictionary()


class Database(Client):
    def planned(self, predicate=TWINS, table="twins"):
        return self.plan(f"SELECT FROM {table} WHERE {predicate}")["Plan Rows"]

    def count(self, predicate, table="twins"):
        return self.value(f"SELECT count(*) FROM {table} WHERE {predicate}")

    def model(self, column, table="twins"):
        return self.value(f"SELECT {column} FROM code_models WHERE relation = %s::regclass", table)

    def fill_catalog(self):
        """Trains so many tables that the planner reads the catalog through its index."""
        number = 0
        while self.value("SELECT pg_relation_size('code_catalog.models') / 8192") < 6:
            number += 1
            self.run(f"CREATE TABLE filler_{number} AS SELECT 1 AS a, 2 AS b")
            self.run(f"SELECT code_train('filler_{number}')")

    def create_twins(self, table="twins", train=True):
        self.run(
            f"""CREATE TABLE {table} AS
                SELECT i AS id, i % 20 AS a, i % 20 AS b FROM generate_series(1, 10000) AS i""",
            f"ANALYZE {table}",
        )
        if train:
            self.run(f"SELECT code_train('{table}')")

    def shared_files(self):
        oid = self.value("SELECT oid FROM pg_database WHERE datname = current_database()")
        return sorted(self.cluster.data.glob(f"base/{oid}/pgsql_tmp/code.*"))

    def model_files(self):
        """Without the verdicts and marks that lie beside them."""
        return [
            file for file in self.shared_files() if not re.search("drift|wanted|new", file.name)
        ]

    def mappings(self):
        return Path(f"/proc/{self.pid}/maps").read_text().splitlines()

    def mapped_models(self):
        """The inode of each model file that the backend has mapped."""
        return {int(line.split()[4]) for line in self.mappings() if "pgsql_tmp/code" in line}

    def configure(self, name, value):
        """Changes a setting of the whole cluster."""
        self.run(f"ALTER SYSTEM SET {name} = '{value}'", "SELECT pg_reload_conf()")
        wait_until(lambda: self.value(f"SHOW {name}") == value)

    def warnings(self):
        return [(text, hint) for severity, text, hint in self.notices if severity == "WARNING"]

    def error(self, statement):
        """Every field of the statement's error."""
        with pytest.raises(psycopg.Error) as caught:
            self.run(statement)
        return {field.name: caught.value.pgresult.error_field(field) for field in DiagnosticField}

    def dump(self, *options):
        command = ["pg_dump", *options]
        return subprocess.check_output(command, env=self.cluster.environment(self.name))

    def restore(self, script, *options):
        command = ["psql", "-Xq", "-v", "ON_ERROR_STOP=1", *options]
        environment = self.cluster.environment(self.name)
        subprocess.run(command, env=environment, input=script, capture_output=True, check=True)


def nodes(plan):
    yield plan
    for child in plan.get("Plans", []):
        yield from nodes(child)


def compile_library(installation, source):
    """Builds a C file into the installation, as a library of the same name."""
    headers = subprocess.check_output([installation.pg_config, "--includedir-server"], text=True)
    library = installation.lib / f"{source.stem}.so"
    # conda-forge's servers keep ICU's headers two folders up.
    includes = [f"-I{headers.strip()}", f"-idirafter{Path(headers.strip()).parent}"]
    subprocess.run(["cc", "-shared", "-fPIC", *includes, "-o", library, source], check=True)
    library.chmod(0o755)


def wait_until(condition):
    """The deadline only keeps a broken test from hanging."""
    deadline, pause = time.monotonic() + 120, 0.001
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError("it never happened")
        time.sleep(pause)
        pause = min(2 * pause, 0.02)
    return result


@contextmanager
def in_background(database, statement):
    """Runs a statement in another thread, and gives its future. Leaving never waits for it."""
    with (
        socket.socket(fileno=os.dup(database.connection.fileno())) as wire,
        ThreadPoolExecutor() as pool,
    ):
        future = pool.submit(database.run, statement)
        try:
            yield future
        finally:
            # This ends the thread even if the backend would ignore a request to cancel.
            if not future.done():
                wire.shutdown(socket.SHUT_RDWR)


def new_crashes(cluster):
    """What the cluster has logged about crashes since the last call."""
    with cluster.log.open("rb") as log:
        log.seek(checked_log_bytes.get(cluster, 0))
        text = log.read().decode(errors="replace")
        checked_log_bytes[cluster] = log.tell()
    return CRASH.findall(text)


def assert_no_crash(cluster):
    if crashes := new_crashes(cluster):
        pytest.fail("the server crashed:\n" + "\n".join(crashes), pytrace=False)


def let_worker_pass(database):
    """Waits until the worker has begun and ended a visit to each database of a WATCHED cluster."""

    def starts():
        log = database.cluster.log.read_text()
        return log.count('starting background worker process "code worker"')

    # Workers run one at a time, so the last start shows that the others have ended.
    databases = database.value("SELECT count(*) FROM pg_database WHERE NOT datistemplate")
    wanted = starts() + databases + 1
    wait_until(lambda: starts() >= wanted)


def reconnect(database):
    """A new connection, once the cluster takes them again."""

    def attempt():
        try:
            return database.connect()
        except psycopg.OperationalError:
            return None

    return wait_until(attempt)


@contextmanager
def standby_of(primary):
    """A connection to a new streaming standby, and a function that waits for it to catch up."""
    with (
        throwaway.standby_of(primary.cluster) as cluster,
        Database(cluster, primary.name) as standby,
    ):

        def catch_up():
            # A transaction of its own flushes all before it.
            primary.run("CREATE TABLE flush (); DROP TABLE flush")
            lsn = primary.value("SELECT pg_current_wal_flush_lsn()::text")
            wait_until(lambda: standby.value("SELECT pg_last_wal_replay_lsn() >= %s", lsn))

        try:
            yield standby, catch_up
        finally:
            assert_no_crash(cluster)
