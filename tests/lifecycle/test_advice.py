"""code_advise puts first what queries are surest to use."""

import pytest

from support import PRELOADED

RECORDED = PRELOADED | {"shared_preload_libraries": "code, pg_stat_statements"}


def create_tables(db):
    """PostgreSQL is off by 50 times for a city and its zip, and by 4 for a kind and its size."""
    for table in ["archive", "parcels"]:
        db.run(
            f"""CREATE TABLE {table} AS
                SELECT i % 50 AS city, i % 50 AS zip, i / 50 % 4 AS kind, i / 50 % 4 AS "Size"
                FROM generate_series(1, 20000) AS i""",
            f"ANALYZE {table}",
        )


def first(db):
    """The first table with misjudged columns, and the first of its pairs."""
    advice = "SELECT relation::text, dependencies[1] FROM code_advise() WHERE misestimate > 0"
    return db.rows(advice)[0]


UNUSED = ("archive", "city ~ zip: 50.0x")
USED = ("parcels", 'kind ~ "Size": 4.0x')


@pytest.mark.parametrize(
    "schema",
    [
        'CREATE INDEX ON parcels (kind, "Size"); CREATE INDEX ON archive (zip)',
        "CREATE INDEX ON parcels (kind) INCLUDE (city)",
        """CREATE TABLE kinds (id int PRIMARY KEY); INSERT INTO kinds SELECT generate_series(0, 3);
           ALTER TABLE parcels ADD FOREIGN KEY (kind) REFERENCES kinds""",
    ],
    ids=["pair", "column", "foreign key"],
)
def test_keys_rank_a_pair_and_change_no_figure(db, schema):
    create_tables(db)
    db.run(schema)
    assert first(db) == USED
    misestimates = "SELECT misestimate FROM code_advise() WHERE misestimate IS NOT NULL"
    assert db.rows(misestimates) == [(50,), (50,)]


def test_a_table_that_is_scanned_comes_before_one_that_is_not(db):
    create_tables(db)
    assert first(db) == UNUSED
    db.run(*["SELECT FROM parcels LIMIT 1"] * 50, "SELECT pg_stat_force_next_flush()")
    assert first(db) == ("parcels", UNUSED[1])


def test_a_used_pair_is_found_behind_many_stronger_ones(db):
    copies = ", ".join(f"i % 50 AS copy_{number}" for number in range(9))
    db.run(
        f"""CREATE TABLE parcels AS SELECT {copies}, i / 50 % 4 AS kind, i / 50 % 4 AS "Size"
            FROM generate_series(1, 20000) AS i""",
        'CREATE INDEX ON parcels (kind, "Size")',
        "ANALYZE parcels",
    )
    assert first(db) == USED


def test_recorded_statements_outrank_indexes_for_those_who_may_read_them(start):
    db = start(RECORDED)
    create_tables(db)
    db.run(
        "CREATE SCHEMA monitor; CREATE EXTENSION pg_stat_statements SCHEMA monitor",
        "CREATE INDEX ON archive (city, zip)",
        "CREATE ROLE clerk; GRANT SELECT ON archive, parcels TO clerk",
        "SELECT city, zip FROM parcels ORDER BY city, zip /* WHERE city = zip */ LIMIT 1",
    )
    assert first(db) == UNUSED
    db.run("""SELECT city, zip FROM parcels p WHERE p.KIND = (SELECT 1) AND p."Size" = 1""")
    assert first(db) == USED

    db.run("SET ROLE clerk")
    assert first(db) == UNUSED
    db.run("RESET ROLE; GRANT USAGE ON SCHEMA monitor TO clerk; SET ROLE clerk")
    assert first(db) == UNUSED
    db.run("RESET ROLE; GRANT pg_read_all_stats TO clerk; SET ROLE clerk")
    assert first(db) == USED
    assert not db.notices


def test_pg_stat_statements_that_is_not_preloaded_is_passed_over(db):
    create_tables(db)
    db.run("CREATE EXTENSION pg_stat_statements")
    assert first(db) == UNUSED and not db.notices
