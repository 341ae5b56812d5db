"""A cluster with the guard's tables, which each test gets a copy of."""

import pytest

from support import Database
from support.clusters import lent, running, template_of
from support.guard import GUARDED, create_tables

LIBRARIES = {
    "shared_preload_libraries": "pg_stat_statements,code",
    "pg_stat_statements.track": "all",
}


@pytest.fixture(scope="session")
def guarded_cluster(installation):
    with running(installation, GUARDED | LIBRARIES, template=template_of(installation)) as cluster:
        with Database(cluster, "template1") as db:
            db.run("CREATE EXTENSION code; CREATE EXTENSION pg_stat_statements")
            create_tables(db)
        yield cluster


@pytest.fixture
def db(guarded_cluster):
    with lent(guarded_cluster):
        with Database(guarded_cluster) as admin:
            admin.run("CREATE DATABASE guarded STRATEGY file_copy")
        with Database(guarded_cluster, "guarded") as db:
            db.run("SELECT code_statements_reset(), pg_stat_statements_reset()")
            yield db
