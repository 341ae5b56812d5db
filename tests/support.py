"""What the cluster tests share."""

import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

import psycopg

import throwaway

ROOT = Path(__file__).parent.parent
PRELOADED = {"shared_preload_libraries": "code", "code.auto_refresh": "off", "autovacuum": "off"}

# 500 rows, which PostgreSQL takes for 25.
TWINS = "a = 1 AND b = 1"


class Database:
    """One connection, and more to the same database on request."""

    def __init__(self, cluster, name="postgres", user=throwaway.SUPERUSER):
        self.cluster, self.name = cluster, name
        self.notices, self.others = [], []
        self.connection = psycopg.connect(
            cluster.address(name, user), autocommit=True, prepare_threshold=None
        )
        self.connection.add_notice_handler(self.remember)
        self.pid = self.connection.info.backend_pid

    def remember(self, notice):
        self.notices.append((notice.severity, notice.message_primary, notice.message_hint))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        for other in self.others:
            other.close()
        self.connection.close()

    def connect(self, name=None, user=throwaway.SUPERUSER):
        self.others.append(Database(self.cluster, name or self.name, user))
        return self.others[-1]

    def run(self, *statements):
        for statement in statements:
            self.connection.execute(statement)

    def rows(self, query, *parameters):
        return self.connection.execute(query, parameters or None).fetchall()

    def value(self, query, *parameters):
        return self.rows(query, *parameters)[0][0]

    def psql(self, *arguments):
        return subprocess.run(
            ["psql", "-Xq", "-v", "ON_ERROR_STOP=1", *arguments],
            env=self.cluster.environment(self.name),
            stdout=subprocess.PIPE,
            text=True,
            check=True,
        ).stdout

    def plan(self, query):
        return self.value(f"EXPLAIN (FORMAT JSON) {query}")[0]["Plan"]

    def planned(self, predicate=TWINS, table="twins"):
        return self.plan(f"SELECT FROM {table} WHERE {predicate}")["Plan Rows"]

    @contextmanager
    def stock(self):
        self.run("SET code.enable = off")
        yield
        self.run("RESET code.enable")

    def count(self, predicate, table="twins"):
        return self.value(f"SELECT count(*) FROM {table} WHERE {predicate}")

    def model(self, column, table="twins"):
        return self.value(f"SELECT {column} FROM code_models WHERE relation = %s::regclass", table)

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
        return sorted(self.cluster.data.glob(f"base/pgsql_tmp/pgsql_tmp_code.{oid}.*"))


def nodes(plan):
    yield plan
    for child in plan.get("Plans", []):
        yield from nodes(child)


def q_error(estimate, truth):
    estimate, truth = max(estimate, 1), max(truth, 1)
    return max(estimate, truth) / min(estimate, truth)


def wait_until(condition):
    """The deadline only keeps a broken test from hanging."""
    deadline = time.monotonic() + 120
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return result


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
    cluster = throwaway.Cluster(primary.cluster.installation)
    try:
        source = primary.cluster.address()
        cluster.installation.run("pg_basebackup", "-NR", "-cfast", "-d", source, "-D", cluster.data)
        cluster.configure({})
        cluster.control("start")
        with Database(cluster, primary.name) as standby:

            def catch_up():
                # A transaction of its own flushes all before it.
                primary.run("CREATE TABLE flush (); DROP TABLE flush")
                lsn = primary.value("SELECT pg_current_wal_flush_lsn()::text")
                wait_until(lambda: standby.value("SELECT pg_last_wal_replay_lsn() >= %s", lsn))

            yield standby, catch_up
    finally:
        cluster.remove()
