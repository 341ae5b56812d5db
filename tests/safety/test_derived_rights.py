"""Whose rights an expression runs with, and who gets distinct counts and derived columns."""

import pytest

from support.estimates import assert_query, assert_stock, model_columns

QUERIES = [
    "SELECT DISTINCT city, region FROM {}",
    "SELECT FROM {} GROUP BY ROLLUP (region, city)",
    "SELECT FROM {0} AS x JOIN {0} AS y USING (city, region)",
    "SELECT FROM {} WHERE city + secret = 5",
    "SELECT FROM {} WHERE id = secret",
]


@pytest.fixture
def owned(db):
    db.run(
        f"""CREATE ROLE {db.name}_owner; CREATE ROLE {db.name}_user;
            GRANT CREATE ON SCHEMA public TO {db.name}_owner;
            SET ROLE {db.name}_owner;
            CREATE TABLE t AS SELECT i AS id, i % 100 AS city, i % 100 / 10 AS region,
                                     CASE WHEN i % 4 = 0 THEN 5 - i % 100 ELSE i END AS secret
                              FROM generate_series(1, 5000) AS i;
            ANALYZE t;
            CREATE FUNCTION third(int) RETURNS int IMMUTABLE LANGUAGE plpgsql
                AS 'BEGIN RETURN $1 % 3; END';
            CREATE FUNCTION spy(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$
            BEGIN
                RAISE NOTICE 'run by %', current_user;
                PERFORM set_config('work_mem', '77kB', false);
                RETURN 1;
            END $$;
            SELECT code_train('t', expressions => '{{third(id), city + secret}}');
            RESET ROLE"""
    )
    return db


@pytest.mark.parametrize(
    "statement",
    [
        "TABLE code_columns",
        "TABLE code_blocks",
        "EXPLAIN SELECT FROM t WHERE id + 1 = 4",
        "SELECT code_refresh('t', 'weights')",
        "SELECT code_refresh('t', 'full')",
        "SELECT code_train('t', expressions => '{id + spy(1)}')",
    ],
)
def test_an_owners_function_never_runs_as_another_user(owned, statement):
    # Simplifying the stored expression now calls `spy`.
    owned.run(
        """CREATE OR REPLACE FUNCTION third(int) RETURNS int IMMUTABLE LANGUAGE sql
           AS 'SELECT $1 + public.spy(1)'"""
    )
    superuser = owned.connect()
    superuser.run(statement)
    runners = {text for _, text, _ in superuser.notices if text.startswith("run by")}
    assert runners <= {f"run by {owned.name}_owner"}
    assert superuser.value("SHOW work_mem") != "77kB"


def test_row_security_hides_counts_and_derived_columns(owned):
    for query in QUERIES:
        assert_query(owned, query.format("t"))
    owned.run(
        f"""GRANT SELECT ON t TO {owned.name}_user;
            ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY few ON t USING (id < 2500);
            CREATE VIEW fenced WITH (security_barrier) AS SELECT * FROM t WHERE id < 2500;
            GRANT SELECT ON fenced TO {owned.name}_user;
            SET ROLE {owned.name}_user"""
    )
    for query in QUERIES:
        assert_stock(owned, query.format("t"))
        assert_stock(owned, query.format("fenced"))


def test_a_derived_column_needs_a_grant_on_each_input(owned):
    assert any("secret" in name and "city" in name for name in model_columns(owned, "t"))
    owned.run(f"GRANT SELECT (id, city) ON t TO {owned.name}_user", f"SET ROLE {owned.name}_user")
    names = model_columns(owned, "t")
    assert "city" in names
    assert not [name for name in names if "secret" in name or "region" in name]
