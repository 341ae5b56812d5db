"""Fixtures for tests on real clusters. Each test runs once for each --server."""

import itertools
from contextlib import ExitStack
from pathlib import Path

import pytest

import throwaway
from support import PRELOADED, Database

database_numbers = itertools.count()


def pytest_addoption(parser):
    parser.addoption("--server", action="append", default=[], metavar="PG_CONFIG=TARBALL")


def pytest_generate_tests(metafunc):
    if "installation" in metafunc.fixturenames:
        servers = metafunc.config.getoption("server")
        if not servers:
            raise pytest.UsageError("no --server given; scripts/test does that")
        names = [server.rpartition("-pg")[2].split("-")[0] for server in servers]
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
    with ExitStack() as stack:

        def start(settings=PRELOADED, *options, extension=True):
            cluster = stack.enter_context(throwaway.running(installation, settings, *options))
            database = stack.enter_context(Database(cluster))
            if extension:
                database.run("CREATE EXTENSION code")
            return database

        yield start


@pytest.fixture(scope="session")
def shared_cluster(installation):
    with throwaway.running(installation, PRELOADED) as cluster:
        yield cluster


@pytest.fixture
def db(shared_cluster):
    """A new database with the extension, in a cluster that tests share."""
    name = f"test_{next(database_numbers)}"
    with Database(shared_cluster) as admin:
        admin.run(f"CREATE DATABASE {name}")
    with Database(shared_cluster, name) as database:
        database.run("CREATE EXTENSION code")
        yield database
    assert "was terminated by signal" not in shared_cluster.log.read_text()
