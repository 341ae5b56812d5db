"""Fixtures for tests on real clusters. Each test runs once for each --server."""

import itertools
from contextlib import ExitStack
from pathlib import Path

import pytest

import throwaway
from support import PRELOADED, Database
from support.clusters import Clusters, SharedSetUp, lent, running

database_numbers = itertools.count()


def pytest_addoption(parser):
    parser.addoption("--server", action="append", default=[], metavar="PG_CONFIG=TARBALL")


def pytest_configure():
    throwaway.stop_on_sigterm()


def pytest_generate_tests(metafunc):
    if "installation" in metafunc.fixturenames:
        servers = metafunc.config.getoption("server")
        if not servers:
            raise pytest.UsageError("no --server given; scripts/test does that")
        # The folder that holds bin/pg_config, such as "15" or "assertions".
        names = [Path(server.partition("=")[0]).parent.parent.name for server in servers]
        metafunc.parametrize("installation", servers, ids=names, indirect=True, scope="session")


@pytest.fixture(scope="session")
def install():
    """Installs a --server once."""
    known = {}
    with ExitStack() as stack:

        def install(server):
            if server not in known:
                paths = map(Path, server.split("="))
                known[server] = stack.enter_context(throwaway.installed(*paths))
            return known[server]

        yield install


@pytest.fixture(scope="session")
def installation(request, install):
    return install(request.param)


@pytest.fixture
def start(installation):
    """Starts a cluster of the test's own, and connects to it."""
    with Clusters(installation) as clusters:
        yield clusters.start


@pytest.fixture(scope="session")
def shared_cluster(installation):
    """For tests that neither stop their cluster nor change its settings."""
    with running(installation, PRELOADED) as cluster:
        yield cluster


@pytest.fixture(autouse=True)
def tidy_shared_cluster(request):
    """Drops the databases and roles that a test made there, and fails the test on a crash."""
    with ExitStack() as stack:
        if "shared_cluster" in request.fixturenames:
            stack.enter_context(lent(request.getfixturevalue("shared_cluster")))
        yield


@pytest.fixture
def empty_database(shared_cluster):
    """A new database with the extension, in a cluster that tests share."""
    name = f"test_{next(database_numbers)}"
    with Database(shared_cluster) as admin:
        admin.run(f"CREATE DATABASE {name}")
    with Database(shared_cluster, name) as database:
        database.run("CREATE EXTENSION code")
        yield database


@pytest.fixture
def db(empty_database):
    """The database of most tests. A module whose tests share their tables overrides it."""
    return empty_database


@pytest.fixture(scope="module")
def set_ups(installation):
    """The module's shared set-ups, by the function and the arguments that made each."""
    known = {}
    yield known
    with ExitStack() as stack:
        for set_up in known.values():
            stack.callback(set_up.remove)


@pytest.fixture
def shared(installation, set_ups):
    """`shared(set_up, *arguments)` gives `set_up(clusters, *arguments)`, made once for a module.

    After a test that writes or crashes, the clusters are removed, and the next test gets new ones.
    """

    def remove_if_touched(key):
        if key in set_ups and not set_ups[key].is_untouched():
            set_ups.pop(key).remove()

    with ExitStack() as stack:

        def shared(*key):
            if key not in set_ups:
                set_ups[key] = SharedSetUp(installation, *key)
            stack.callback(remove_if_touched, key)
            return set_ups[key].value

        yield shared


def start_and_fill(clusters, fill, libraries):
    database = clusters.start(PRELOADED | {"shared_preload_libraries": libraries})
    database.run("SELECT setseed(0.5)")
    fill(database)
    # Otherwise the counts of its writes would arrive in the middle of some test.
    database.run("SELECT pg_stat_force_next_flush()")
    assert not database.warnings()
    return database.cluster


@pytest.fixture
def shared_database(shared):
    """`shared_database(fill)` gives a new connection to a `shared` database that `fill` filled."""
    with ExitStack() as stack:

        def connect(fill, libraries="code"):
            return stack.enter_context(Database(shared(start_and_fill, fill, libraries)))

        yield connect
