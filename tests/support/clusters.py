"""Keeps tests apart: a crash fails the test that caused it, and no test sees another's leavings."""

from contextlib import ExitStack, contextmanager
from functools import cache

import psycopg
from psycopg import sql

import throwaway
from support import PRELOADED, Database, assert_no_crash, standby_of, wait_until


@cache
def template_of(installation):
    """A data directory that is never started. It is removed with the installation."""
    cluster = throwaway.Cluster(installation)
    cluster.initialise({})
    return cluster.data


@contextmanager
def running(installation, settings, *options, template=None):
    """A new cluster, which must not crash."""
    with throwaway.running(installation, settings, *options, template=template) as cluster:
        try:
            yield cluster
        finally:
            assert_no_crash(cluster)


class Clusters(ExitStack):
    """Clusters that are removed together, each with one connection."""

    def __init__(self, installation):
        super().__init__()
        self.installation = installation
        self.connections = []

    def start(self, settings=PRELOADED, *options, extension=True):
        # A copy is quicker than initdb. But copies have the same system identifier, by which the
        # extension tells clusters apart, so only the first cluster is one.
        template = None if options or self.connections else template_of(self.installation)
        cluster = self.enter_context(
            running(self.installation, settings, *options, template=template)
        )
        database = self.enter_context(Database(cluster))
        self.connections.append(database)
        if extension:
            database.run("CREATE EXTENSION code")
        return database

    def start_standby(self, primary):
        standby, catch_up = self.enter_context(standby_of(primary))
        self.connections.append(standby)
        return standby, catch_up


class SharedSetUp:
    """Clusters that one test after another uses, until a test writes to them or crashes one."""

    def __init__(self, installation, set_up, *arguments):
        with ExitStack() as stack:
            self.clusters = stack.enter_context(Clusters(installation))
            self.value = set_up(self.clusters, *arguments)
            self.transactions = self.next_transactions()
            self.remove = stack.pop_all().close

    def next_transactions(self):
        """Every write takes a transaction ID, even one that is rolled back."""
        query = "SELECT pg_snapshot_xmax(pg_current_snapshot())::text"
        return [database.value(query) for database in self.clusters.connections]

    def is_untouched(self):
        try:
            for database in self.clusters.connections:
                end_other_connections(database)
            return self.next_transactions() == self.transactions
        except (psycopg.Error, TimeoutError):
            return False


def end_other_connections(database):
    """A backend that crashed stays listed until the cluster restarts, so no crash is missed."""
    others = """SELECT pg_terminate_backend(pid) FROM pg_stat_activity
                WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()"""
    wait_until(lambda: not database.rows(others))


# What belongs to a whole cluster, and how to drop it. Databases go first, as roles own them.
GLOBAL_OBJECTS = {
    "SELECT datname FROM pg_database": "DROP DATABASE {0} WITH (FORCE)",
    "SELECT rolname FROM pg_roles": "DROP OWNED BY {0} CASCADE; DROP ROLE {0}",
}


@contextmanager
def lent(cluster):
    """Afterwards the cluster is running, with only the databases and roles that it had."""
    with Database(cluster) as admin:
        earlier = {query: set(admin.rows(query)) for query in GLOBAL_OBJECTS}

    def drop_new_objects():
        with Database(cluster) as admin:
            admin.run("SET statement_timeout = '60s'")
            for query, drop in GLOBAL_OBJECTS.items():
                for (name,) in set(admin.rows(query)) - earlier[query]:
                    admin.run(sql.SQL(drop).format(sql.Identifier(name)))

    try:
        yield
    finally:
        try:
            drop_new_objects()
        except psycopg.OperationalError:
            # The cluster is recovering from a crash, or a backend does not answer to signals.
            cluster.control("restart", "--mode=immediate")
            drop_new_objects()
        assert_no_crash(cluster)
