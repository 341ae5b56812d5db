"""Logical replication of all tables."""

import pytest

from support import PRELOADED, wait_until

LOGICAL = PRELOADED | {"wal_level": "logical"}


def subscribe(subscriber, publisher, options=""):
    source = publisher.cluster.address()
    subscriber.run(
        "CREATE TABLE twins (id int, a int, b int)",
        f"CREATE SUBSCRIPTION copy CONNECTION '{source}' PUBLICATION everything {options}",
    )
    unready = "SELECT FROM pg_subscription_rel WHERE srsubstate <> 'r'"
    wait_until(lambda: not subscriber.rows(unready))


@pytest.mark.parametrize("binary", [False, True])
def test_a_subscriber_with_the_extension_gets_the_models(start, binary):
    publisher, subscriber = start(LOGICAL, extension=False), start()
    publisher.run("CREATE PUBLICATION everything FOR ALL TABLES", "SET code.allow_publication = on")
    # The subscriber's OIDs differ.
    publisher.run("CREATE TYPE spacer AS (a int)", "CREATE EXTENSION code")
    publisher.create_twins()
    subscribe(subscriber, publisher, f"WITH (binary = {binary})")
    subscriber.run("ANALYZE twins")
    assert subscriber.planned() == 500
    publisher.run("SELECT code_refresh('twins', 'weights')", "SELECT code_train('twins', '{a}')")
    wait_until(lambda: subscriber.model("columns") == 1)
    assert subscriber.value("SELECT count(*) FROM code_catalog.models") == 1
    publisher.run("SELECT code_drop('twins')")
    wait_until(lambda: subscriber.planned() == 25 and not subscriber.rows("TABLE code_models"))
    assert "ERROR" not in subscriber.cluster.log.read_text()


def test_a_subscriber_without_the_extension_comes_to_no_harm(start):
    publisher, subscriber = start(LOGICAL, extension=False), start(extension=False)
    publisher.create_twins(train=False)
    publisher.run("CREATE PUBLICATION everything FOR ALL TABLES")
    subscribe(subscriber, publisher)
    error = publisher.error("CREATE EXTENSION code")
    assert error["SQLSTATE"] == b"55000" and b'"everything"' in error["MESSAGE_PRIMARY"]
    assert b"TABLES IN SCHEMA" in error["MESSAGE_HINT"]

    publisher.run("CREATE PUBLICATION own FOR TABLES IN SCHEMA public")
    subscriber.run("ALTER SUBSCRIPTION copy SET PUBLICATION own")
    publisher.run("DROP PUBLICATION everything", "CREATE EXTENSION code")
    publisher.run("SELECT code_train('twins')", "INSERT INTO twins VALUES (0, 0, 0)")
    wait_until(lambda: subscriber.count("true") == 10001)
