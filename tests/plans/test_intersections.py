"""Which indexes a search within one tenant reads."""

import pytest

from support import nodes


def create_tickets(db):
    db.run(
        """CREATE TABLE tickets AS
           SELECT i % 201 AS tenant, i % 199 AS agent, subject, repeat('x', 200) AS body,
                  to_tsvector('simple', subject) AS words
           FROM generate_series(1, 40000) AS i,
                LATERAL (SELECT 'topic' || i % 5 || ' n' || i AS subject) AS s""",
        "CREATE INDEX by_tenant ON tickets (tenant)",
        "CREATE INDEX by_agent ON tickets (agent)",
        "CREATE INDEX by_words ON tickets USING gin (words)",
        "CREATE INDEX by_subject ON tickets USING gin (to_tsvector('simple', subject))",
        "VACUUM ANALYZE tickets",
        "SELECT code_train('tickets')",
    )


@pytest.fixture
def tickets(shared_database):
    return shared_database(create_tickets)


def indexes(db, predicate):
    plan = db.plan(f"SELECT body FROM tickets WHERE tenant = 7 AND {predicate}")
    return {node["Index Name"] for node in nodes(plan) if "Index Name" in node}


def test_all_tenants_matches_are_not_read_to_spare_pages_in_memory(tickets):
    assert indexes(tickets, "words @@ 'topic1'") == {"by_tenant"}


@pytest.mark.parametrize(
    "setting", ["effective_cache_size = '1MB'", "code.enable_probe_discount = off"]
)
def test_they_are_to_spare_pages_at_their_full_cost(tickets, setting):
    tickets.run(f"SET {setting}")
    assert indexes(tickets, "words @@ 'topic1'") == {"by_tenant", "by_words"}


def test_they_are_to_spare_an_expensive_test(tickets):
    predicate = "to_tsvector('simple', subject) @@ 'topic1'"
    assert indexes(tickets, predicate) == {"by_tenant", "by_subject"}


def test_two_narrow_indexes_are_both_read(tickets):
    assert indexes(tickets, "agent = 3") == {"by_tenant", "by_agent"}
