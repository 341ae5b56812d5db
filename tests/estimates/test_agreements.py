"""Joins of tables whose columns agree along a link, as a tenant does, against true counts."""

import pytest

from client import q_error
from support.estimates import assert_query

# A person's tickets, and a ticket's events, are of that person's firm. The firms' sizes are skewed.
# A third of the events are by the ticket's own person, and a ticket's last event may close it.
SCHEMA = """
    CREATE TABLE firms AS SELECT i AS id, i <= 3 AS is_large FROM generate_series(1, 100) AS i;
    CREATE TABLE people AS
        SELECT 0 AS gone, i AS id, i % 50 = 0 AS is_hidden,
               1 + floor(100 * ((hashint4(i) & 1023) / 1024.0) ^ 3)::int AS firm
        FROM generate_series(1, 3000) AS i;
    ALTER TABLE people DROP gone;
    CREATE TABLE tickets AS
        SELECT i AS id, firm AS owner, p.id AS person, i % 4 AS priority,
               hashint4(-i) % 50 = 0 AS is_hidden, CASE WHEN i % 5 = 0 THEN 3 * i + 2 END AS closer
        FROM generate_series(1, 9000) AS i JOIN people p ON p.id = 1 + (hashint4(i) & 65535) % 3000;
    CREATE TABLE events AS
        SELECT 3 * id + n AS id, owner AS firm, id AS ticket,
               CASE n WHEN 0 THEN person ELSE 1 + (hashint4(id + n) & 65535) % 3000 END AS actor
        FROM tickets, generate_series(0, 2) AS n;
    ALTER TABLE firms ADD PRIMARY KEY (id);
    ALTER TABLE people ADD PRIMARY KEY (id), ADD FOREIGN KEY (firm) REFERENCES firms;
    ALTER TABLE tickets ADD PRIMARY KEY (id), ADD FOREIGN KEY (owner) REFERENCES firms,
        ADD FOREIGN KEY (person) REFERENCES people;
    ALTER TABLE events ADD PRIMARY KEY (id), ADD FOREIGN KEY (firm) REFERENCES firms,
        ADD FOREIGN KEY (ticket) REFERENCES tickets;
    ALTER TABLE tickets ADD FOREIGN KEY (closer) REFERENCES events;
    CREATE INDEX ON tickets (person);
    ANALYZE firms, people, tickets, events"""
TABLES = ["firms", "people", "tickets", "events"]
TWO = "tickets k JOIN people p ON p.id = k.person"
THREE = f"{TWO} JOIN events e ON e.ticket = k.id"
OF_ONE_FIRM = f"SELECT FROM {TWO} WHERE k.owner = 20 AND p.firm = 20"
SAME_FIRM = "p.id = k.person AND e.ticket = k.id AND k.owner = p.firm AND e.firm = p.firm"


def create_tables(db):
    db.run(SCHEMA, *(f"SELECT code_train('{table}')" for table in TABLES))


def assert_corrected(db, source, within=1.1):
    query = f"SELECT FROM {source}"
    assert_query(db, query, within)
    truth = db.value(f"SELECT count(*) FROM {source}")
    with db.stock():
        assert q_error(db.plan(query)["Plan Rows"], truth) > 2


@pytest.mark.parametrize("firm", [1, 5, 20, 90])
def test_a_filter_that_every_table_repeats_counts_once(shared_database, firm):
    db = shared_database(create_tables)
    both = f"k.owner = {firm} AND p.firm = {firm}"
    assert_corrected(db, f"{TWO} WHERE {both}")
    assert_corrected(db, f"{THREE} WHERE {both} AND e.firm = {firm}")
    assert_corrected(db, f"{THREE} WHERE {both}")


@pytest.mark.parametrize(
    ("source", "within"),
    [
        (f"{TWO} WHERE k.owner IN (7, 30) AND p.firm IN (7, 30)", 1.1),
        (f"{TWO} WHERE k.owner > 80 AND p.firm > 80", 1.1),
        (f"{TWO} WHERE k.owner = 5 AND p.firm = 5 AND k.priority = 1", 1.1),
        ("people p LEFT JOIN tickets k ON k.person = p.id AND k.owner = 5 WHERE p.firm = 5", 1.1),
        ("tickets k JOIN tickets j USING (person) WHERE k.owner = 5 AND j.owner = 5", 1.3),
        (
            """people p WHERE firm = 5
               AND EXISTS (SELECT FROM tickets WHERE person = p.id AND owner = 5)""",
            1.2,
        ),
    ],
)
def test_other_filters_and_kinds_of_join(shared_database, source, within):
    assert_corrected(shared_database(create_tables), source, within)


@pytest.mark.parametrize(
    "source",
    [
        f"{TWO} AND k.owner = p.firm",
        f"{TWO} AND k.owner = p.firm JOIN firms f ON f.id = k.owner WHERE f.is_large",
        f"tickets k, people p, events e WHERE {SAME_FIRM}",
        # The planner first joins the two tables that have only the firm in common.
        f"events e, people p, tickets k WHERE {SAME_FIRM}",
    ],
)
def test_an_equality_that_the_link_implies_drops_no_row(shared_database, source):
    assert_corrected(shared_database(create_tables), source)


def test_two_links_between_the_same_rows(shared_database):
    db = shared_database(create_tables)
    assert_corrected(db, "tickets k JOIN events e ON e.ticket = k.id AND e.id = k.closer")


def test_columns_that_agree_in_some_rows(shared_database):
    db = shared_database(create_tables)
    assert_corrected(db, "tickets k JOIN events e ON e.ticket = k.id AND e.actor = k.person")


def test_columns_that_are_equal_by_chance_stay_independent(shared_database):
    """Nearly all of both are false, so they are equal in nearly all joined rows."""
    db = shared_database(create_tables)
    assert db.value(f"SELECT avg((k.is_hidden = p.is_hidden)::int) FROM {TWO}") > 0.95
    assert_query(db, f"SELECT FROM {TWO} WHERE k.is_hidden AND p.is_hidden", within=4)


def test_filters_for_two_firms_are_not_taken_for_one(shared_database):
    db = shared_database(create_tables)
    apart = db.plan(f"SELECT FROM {TWO} WHERE k.owner = 20 AND p.firm = 21")["Plan Rows"]
    assert apart < db.plan(OF_ONE_FIRM)["Plan Rows"] / 5


def test_a_probe_finds_its_rows_within_the_firm(shared_database):
    db = shared_database(create_tables)
    db.run("SET enable_hashjoin = off; SET enable_mergejoin = off; SET enable_material = off")
    for condition in ["k.owner = p.firm WHERE p.is_hidden", "k.owner = 5 WHERE p.firm = 5"]:
        query = f"SELECT k FROM people p LEFT JOIN tickets k ON k.person = p.id AND {condition}"
        probe = db.explain(query, "ANALYZE")["Plan"]["Plans"][1]
        assert probe["Relation Name"] == "tickets" and probe["Actual Loops"] > 1
        assert q_error(probe["Plan Rows"], probe["Actual Rows"]) < 1.5


def test_it_survives_renaming_and_a_training_that_cannot_read_the_other_table(db):
    create_tables(db)
    role = f"{db.name}_owner"
    db.run(f"CREATE ROLE {role}", f"ALTER TABLE tickets OWNER TO {role}")
    db.run("ALTER TABLE people RENAME firm TO employer")
    db.run(f"SET ROLE {role}", "SELECT code_train('tickets')", "RESET ROLE")
    assert_query(db, OF_ONE_FIRM.replace("p.firm", "p.employer"), 1.1)


def test_it_survives_a_restore_that_numbers_the_columns_anew(db):
    create_tables(db)
    (row,) = db.rows("SELECT m::text FROM code_catalog.models m WHERE relation::text ~ 'tickets'")
    db.run(
        "SELECT code_drop('tickets')",
        "ALTER TABLE people RENAME firm TO old; ALTER TABLE people ADD firm int",
        "UPDATE people SET firm = old; ALTER TABLE people DROP old",
    )
    db.run("VACUUM FULL ANALYZE people", "SELECT code_train('people')")
    db.rows("INSERT INTO code_catalog.models SELECT (%s::code_catalog.models).* RETURNING 1", *row)
    assert_query(db, OF_ONE_FIRM, 1.1)


def limit_to_a_firm(db, opened):
    """Returns as a role that sees the rows of the firm in `app.firm`."""
    role = f"{db.name}_reader"
    db.run(f"CREATE ROLE {role}", f"GRANT SELECT ON {', '.join(TABLES)} TO {role}")
    for table, column in [("people", "firm"), ("tickets", "owner"), ("events", "firm")]:
        db.run(
            f"ALTER TABLE {table} ENABLE ROW LEVEL SECURITY",
            f"CREATE POLICY own ON {table} USING ({column} = current_setting('app.firm')::int)",
        )
    db.run(*(f"SELECT code_allow_row_security('{table}')" for table in opened), f"SET ROLE {role}")


def test_joins_under_a_policy(db):
    create_tables(db)
    limit_to_a_firm(db, opened=TABLES)
    for firm in [1, 5, 90]:
        db.run(f"SET app.firm = {firm}")
        assert_corrected(db, TWO)
        assert_corrected(db, f"{THREE} WHERE k.priority = 1")


def test_a_policy_closes_a_link_unless_both_owners_opt_in(db):
    create_tables(db)
    limit_to_a_firm(db, opened=["tickets"])
    db.run("SET app.firm = 5")
    assert q_error(db.plan(f"SELECT FROM {TWO}")["Plan Rows"], db.count("true", "tickets")) > 5


def test_a_join_under_a_policy_does_not_count_hidden_rows(db):
    """Everybody sees the products. Only another firm has bought the first, and often."""
    role = f"{db.name}_reader"
    db.run(
        """CREATE TABLE products AS SELECT i AS id, i AS code FROM generate_series(1, 100) AS i;
           CREATE TABLE sales AS
               SELECT 1 + i % 2 AS firm, CASE i % 2 WHEN 0 THEN 3 + i / 2 % 98 ELSE 1 END AS product
               FROM generate_series(1, 20000) AS i;
           ALTER TABLE products ADD PRIMARY KEY (id);
           ALTER TABLE sales ADD FOREIGN KEY (product) REFERENCES products;
           CREATE INDEX ON sales (product); ANALYZE products, sales;
           ALTER TABLE sales ENABLE ROW LEVEL SECURITY;
           CREATE POLICY own ON sales USING (firm = 1)""",
        "SELECT code_train('products'), code_train('sales')",
        "SELECT code_allow_row_security('sales')",
        f"CREATE ROLE {role}; GRANT SELECT ON products, sales TO {role}; SET ROLE {role}",
    )
    query = "SELECT s FROM products p JOIN sales s ON s.product = p.id WHERE p.code = {}"
    assert_query(db, query.format(3), 1.1)
    for settings in ["", "SET enable_hashjoin = off; SET enable_mergejoin = off"]:
        db.run(f"RESET enable_hashjoin; {settings}")
        bought, unsold = (str(db.plan(query.format(code))) for code in (1, 2))
        assert bought == unsold.replace("code = 2", "code = 1")
