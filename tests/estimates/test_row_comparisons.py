"""Comparisons of rows, by which applications turn pages."""

import pytest

from support.estimates import assert_estimates, assert_stock


def create_entries(db):
    db.run(
        """CREATE TABLE entries AS
           SELECT i AS id, i / 4000 AS book, CASE WHEN i % 7 > 0 THEN i % 4000 / 40 END AS page,
                  CASE WHEN i % 5 > 0 THEN 'k' || i / 5000 END AS kind, i % 5 AS line,
                  timestamp '2024-01-01' + i / 3 * interval '1 minute' AS at
           FROM generate_series(0, 19999) AS i""",
        "ANALYZE entries",
        "SELECT code_train('entries')",
    )


@pytest.fixture
def entries(shared_database):
    return shared_database(create_entries)


@pytest.mark.parametrize("operator", ["<", "<=", ">", ">="])
def test_every_operator_follows_the_logic_of_null(entries, operator):
    comparisons = [
        f"(book, page) {operator} (4, 90)",
        f"(0, 10) {operator} (book, page)",
        f"(kind, line) {operator} ('k3', 3)",
        f"(book, page, line) {operator} (4::int8, 98.0, 2::int2)",
        f"(book, 90) {operator} (4, page)",
        f"(book, page) {operator} (3, NULL)",
        f"(book, page) {operator} (NULL, 3)",
    ]
    forms = ["{}", "NOT {}", "({}) IS UNKNOWN", "book = 4 AND {}"]
    predicates = [form.format(comparison) for comparison in comparisons for form in forms]
    assert_estimates(entries, "entries", *predicates, within=1.02)


def test_pages_and_slices(entries):
    assert_estimates(
        entries,
        "entries",
        "(book, page) >= (1, 95) AND (book, page) < (2, 5)",
        "(book, id) > (2, 11500) AND book = 2",
        "(at, id) > ('2024-01-04 12:00', 15121) AND book = 3",
        "(at, id) < (date '2024-01-02', 0) AND kind = 'k0'",
        "(at, id) < (now() - interval '1 day', 0) AND book = 1",
        "(at::date, line) > ('2024-01-05', 3)",
        "(book, line) > (line, 2)",
        within=1.1,
    )


def test_a_later_field_raises_no_error_in_planning(entries):
    # PostgreSQL computes only the first field's constant, and here no row reaches the second.
    failing = "1 / (0 * extract(day FROM now()))::int"
    assert_stock(entries, f"SELECT FROM entries WHERE (book, page) > (9, {failing})")
