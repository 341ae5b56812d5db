"""Seeded grouping queries: distinct counts change no result, and raise no error."""

import math
import random

import pytest

from support import nodes

SCHEMA = """
CREATE TABLE plain AS
    SELECT i AS id, i % 100 AS city, i % 100 / 5 AS region, i % 100 / 20 AS zone, i % 2 = 0 AS even,
           (i % 100)::varchar AS name, NULL::int AS nothing,
           jsonb_build_object('id', i, 'region', i % 100 / 5) AS doc
    FROM generate_series(1, 3000) AS i;
CREATE TABLE empty (LIKE plain);
CREATE TABLE parted (LIKE plain) PARTITION BY LIST (zone);
CREATE TABLE low PARTITION OF parted FOR VALUES IN (0, 1);
CREATE TABLE unused PARTITION OF parted FOR VALUES IN (77);
CREATE TABLE high PARTITION OF parted DEFAULT PARTITION BY HASH (city);
CREATE TABLE high0 PARTITION OF high FOR VALUES WITH (MODULUS 2, REMAINDER 0);
CREATE TABLE high1 PARTITION OF high FOR VALUES WITH (MODULUS 2, REMAINDER 1);
INSERT INTO parted TABLE plain;
CREATE TABLE cities AS SELECT DISTINCT city FROM plain;
ALTER TABLE cities ADD PRIMARY KEY (city);
CREATE TABLE sampled AS TABLE plain;
ALTER TABLE sampled ADD FOREIGN KEY (city) REFERENCES cities;
CREATE INDEX ON sampled (city, region);
CREATE STATISTICS named ON city, region, (city + 1) FROM sampled;
ANALYZE;
SELECT code_train('plain'), code_train('empty'), code_train('parted'), code_train('cities'),
       code_train('sampled', read_rows => 1000)"""
KEYS = ["id", "city", "region", "zone", "even", "name", "nothing", "doc ->> 'region'", "city + 1"]
KEYS += ["city / 7", "city > 5", "city + zone", 'name COLLATE "C"', "city::int8", "doc"]
SOURCES = [
    "plain",
    "empty",
    "parted",
    "high",
    "ONLY parted",
    "sampled JOIN cities USING (city)",
    "cities LEFT JOIN sampled USING (city)",
    "cities FULL JOIN parted USING (city)",
    "(TABLE plain UNION ALL TABLE parted) AS stacked",
    "plain TABLESAMPLE system (50) REPEATABLE (1)",
]
FILTERS = ["true", "false", "zone = 1", "city = -1", "zone = 77", "even", "nothing = 1"]
FILTERS += ["id + city > 90", "city = (SELECT 5)", "doc ? 'never'", "city = region"]
FILTERS += ["(region, zone) IN (SELECT region, zone FROM parted WHERE even)"]
FILTERS += ["city IN (SELECT region FROM sampled GROUP BY city, region)"]
SHAPES = [
    "SELECT DISTINCT {keys} {rows}",
    "SELECT count(*) {rows} GROUP BY {keys}",
    "SELECT count(*) {rows} GROUP BY ROLLUP ({keys})",
    "SELECT count(*) {rows} GROUP BY CUBE ({keys}) HAVING count(*) > 1",
    "SELECT count(DISTINCT region) {rows} GROUP BY GROUPING SETS (({keys}), (), (zone))",
    "SELECT DISTINCT ON ({keys}) 1 {rows}",
    "SELECT DISTINCT count(*) OVER (PARTITION BY {keys}) {rows}",
    "SELECT {keys} {rows} UNION SELECT {keys} {rows}",
    "SELECT DISTINCT generate_series(1, 2), {keys} {rows}",
]
SWITCHES = ["enable_partitionwise_aggregate", "enable_hashagg", "enable_sort"]


def create_tables(db):
    db.run(SCHEMA)


@pytest.fixture
def tables(shared_database):
    db = shared_database(create_tables)
    db.run("SET jit = off")
    return db


@pytest.mark.parametrize("seed", range(4))
def test_distinct_counts_change_no_result(tables, seed):
    draw, corrected = random.Random(seed), 0
    for _ in range(60):
        query = draw.choice(SHAPES).format(
            keys=", ".join(draw.sample(KEYS, draw.randint(1, 3))),
            rows=f"FROM {draw.choice(SOURCES)} WHERE {draw.choice(FILTERS)}",
        )
        tables.run(*(f"SET {name} = {draw.choice(['on', 'off'])}" for name in SWITCHES))
        with tables.stock():
            stock, expected = tables.plan(query), tables.rows(query)
        plan = tables.plan(query)
        assert all(math.isfinite(node["Total Cost"]) for node in nodes(plan)), query
        assert sorted(map(repr, tables.rows(query))) == sorted(map(repr, expected)), query
        corrected += plan["Plan Rows"] != stock["Plan Rows"]
    assert corrected > 10
    assert not tables.warnings()
