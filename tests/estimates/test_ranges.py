"""Containment and overlap of ranges."""

import pytest

from support.estimates import assert_estimates, assert_stock

# Bookings last hours among years. Prices are few ranges with every kind of bound, but for `id`.
TABLES = """
CREATE TABLE bookings AS
SELECT id, id / 5000 AS season, during, lower(during) AS starts, upper(during) AS ends,
       daterange(lower(during)::date, lower(during)::date + 1 + id % 4) AS days,
       CASE WHEN id % 20 = 0 THEN NULL WHEN id % 20 = 1 THEN 'empty'
            ELSE int8range(CASE WHEN id % 20 > 2 THEN id END,
                           CASE WHEN id % 20 < 17 THEN id + 1 + abs(hashint4(id)) % 3000 END)
       END AS ids
FROM generate_series(0, 19999) AS id,
     LATERAL (SELECT timestamptz '2022-01-01' + id * interval '1 hour' AS at) AS a,
     LATERAL (SELECT tstzrange(at, at + (4 + abs(hashint4(id)) % 20) * interval '1 hour')
              AS during) AS d;
CREATE INDEX ON bookings USING gist (tstzrange(starts, ends, '[]'));

CREATE TYPE floatrange AS RANGE (subtype = float8);
CREATE TYPE textrange AS RANGE (subtype = text);
CREATE TABLE prices AS
SELECT id, band, floatrange(lower(band), upper(band)) AS floats, textrange('a' || id, 'b') AS names
FROM generate_series(0, 11999) AS id,
     LATERAL (SELECT CASE WHEN id % 2 = 0 THEN numrange(100 + id, 101 + id)
         ELSE numrange(nullif(id % 5, 0), nullif(id % 5 + id % 3, 6),
                       (ARRAY['[]', '[)', '(]', '()'])[id / 2 % 4 + 1]) END AS band) AS b"""


def create_tables(db):
    db.run(TABLES, "ANALYZE", "SELECT code_train('bookings'), code_train('prices')")


@pytest.fixture
def tables(shared_database):
    return shared_database(create_tables)


@pytest.mark.parametrize("operator", ["@>", "<@", "&&"])
def test_every_kind_of_bound(tables, operator):
    constants = [
        "[2,2]",
        "[2,3]",
        "[2,3)",
        "(2,3]",
        "(2,3)",
        "(,2)",
        "(,2]",
        "(4,)",
        "(,)",
        "empty",
    ]
    forms = ["band {} '{}'::numrange", "'{1}'::numrange {0} band", "NOT band {} '{}'::numrange"]
    predicates = [form.format(operator, constant) for constant in constants for form in forms]
    assert_estimates(tables, "prices", *predicates, within=1.1)


def test_elements(tables):
    elements = ["0", "2", "2.5", "6", "'Infinity'", "'-Infinity'", "'NaN'"]
    predicates = [f"band @> {element}::numeric" for element in elements]
    predicates += ["3::numeric <@ band", "floats @> 3::float8", "floats && floatrange(4, 200)"]
    assert_estimates(tables, "prices", *predicates, within=1.1)


def test_long_empty_and_unbounded_ranges_go_with_other_columns(tables):
    assert_estimates(
        tables,
        "bookings",
        "ids @> 12000::int8",
        "ids @> 12000::int8 AND season = 0",
        "ids @> 12000::int8 AND season = 3",
        "ids && '[4000,6000)' AND season = 1",
        "ids @> '[9000,11000]'::int8range",
        "ids <@ '[5000,10000)' AND season = 1",
        "ids <@ '[5000,10000)' AND season = 3",
        "ids <@ '[7000,7100)'",
        "NOT ids && '(,15000)' AND season = 2",
        "(ids && '(,)') IS UNKNOWN",
    )


@pytest.mark.parametrize("value", ["during", "tstzrange(starts, ends, '[]')"])
def test_ranges_that_are_shorter_than_a_bin(tables, value):
    assert_estimates(
        tables,
        "bookings",
        f"{value} @> timestamptz '2023-03-05 10:30'",
        f"{value} @> timestamptz '2023-03-05 10:30' AND season = 2",
        f"{value} @> timestamptz '2023-03-05 10:30' AND season = 0",
        f"{value} @> now()",
        f"{value} && tstzrange(now() - interval '100 years', '2022-01-03')",
        f"{value} && '[2022-06-01,2022-06-02)'",
        f"{value} && '[2022-06-01,2022-09-01)' AND season = 1",
        f"{value} <@ '[2022-06-01,2022-06-03)'",
        f"{value} <@ '[2022-06-01 10:00,2022-06-01 12:00)'",
        f"{value} @> '[2022-06-01 10:30,2022-06-01 13:30)'::tstzrange",
        f"{value} @> '[2022-06-01,2022-06-03)'::tstzrange",
        within=1.4,
    )


def test_discrete_ranges(tables):
    assert_estimates(
        tables,
        "bookings",
        "days @> date '2023-03-05'",
        "days && '(2023-03-05,2023-03-07)'",
        "days <@ '[2023-03-05,2023-03-06]'",
        "days @> '[2023-03-05,2023-03-07]'::daterange",
    )


def test_a_range_of_text_is_left_to_postgres(tables):
    assert_stock(tables, "SELECT FROM prices WHERE names @> 'a5'::text")


def test_ranges_that_are_newer_than_the_model_are_left_to_postgres(db):
    def add(first, last):
        return (
            f"INSERT INTO slots SELECT int4range(i, i + 50) FROM generate_series({first}, {last}) i"
        )

    db.run("CREATE TABLE slots (span int4range)", add(1, 10000), "ANALYZE slots")
    db.run("SELECT code_train('slots')", add(10001, 10600), "ANALYZE slots")
    assert_estimates(db, "slots", "span && '[10200,10500)'", within=1.5)
