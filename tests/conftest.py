"""Fixtures for tests on real clusters. Each test runs once for each --server."""

import itertools
import re
from contextlib import ExitStack
from pathlib import Path

import pytest

import throwaway
from support import PRELOADED, Database

database_numbers = itertools.count()


def assert_no_crash(cluster):
    """A test may send SIGKILL itself."""
    assert not re.findall(rb"was terminated by signal (?!9:).*", cluster.log.read_bytes())


def pytest_addoption(parser):
    parser.addoption("--server", action="append", default=[], metavar="PG_CONFIG=TARBALL")


def pytest_configure():
    throwaway.stop_on_sigterm()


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
            stack.callback(assert_no_crash, cluster)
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
    assert_no_crash(shared_cluster)
