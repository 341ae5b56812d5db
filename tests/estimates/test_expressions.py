"""Functions of one column, one column against another, and the expressions that get a column."""

import psycopg
import pytest

from client import q_error
from support.estimates import assert_estimates

TOTAL = "price * quantity = 36"


def column_names(db, table):
    query = "SELECT column_name FROM code_columns WHERE relation = %s::regclass AND bins > 0"
    return {name for (name,) in db.rows(query, table)}


def is_modelled(db, part, table="sales"):
    return any(part in name for name in column_names(db, table))


def train(db, *expressions, table="sales"):
    db.rows("SELECT code_train(%s, expressions => %s::text[])", table, list(expressions))


@pytest.fixture
def logs(db):
    """Two years of rows that grow sparser, with too many values to store."""
    db.run(
        """CREATE TABLE logs AS
               SELECT at, at::timestamp AS local, i % 5000 - 1000 AS delta,
                      CASE WHEN i % 4 = 0 THEN i END AS score, md5(i::text) AS url,
                      (i * i / 1e4)::numeric(12, 2) AS cost, i / 3000 AS release
               FROM generate_series(1, 30000) AS i,
                    LATERAL (SELECT timestamptz '2023-01-01' + i * i * interval '70 ms') t (at);
           ANALYZE logs;
           SELECT code_train('logs')"""
    )
    return db


@pytest.fixture
def sales(db):
    db.run(
        """CREATE TABLE sales AS
               SELECT i AS id, 1 + i % 12 AS price, 12 - i % 12 - (i % 5 = 0)::int AS quantity,
                      i % 12 / 4 AS shop FROM generate_series(1, 6000) AS i;
           ANALYZE sales"""
    )
    return db


def test_functions_of_a_time(logs):
    assert_estimates(
        logs,
        "logs",
        "at::date = '2023-01-02'",
        "at::date BETWEEN '2023-02-01' AND '2023-03-15'",
        "local::date IN ('2023-01-01', '2023-01-03')",
        "date_trunc('month', at) = '2023-02-01'",
        "date_trunc('week', local) > '2024-06-01'",
        "extract(year FROM at) = 2024",
        "date_part('year', local) <> 2024",
        "at AT TIME ZONE 'Asia/Tokyo' < '2023-01-02'",
        "(at AT TIME ZONE 'America/New_York')::date = '2022-12-31'",
        "at + interval '30 days' < '2023-02-05'",
        "extract(year FROM at) = 2024 AND release = 9",
        "at::date < '2023-01-05' AND release = 0",
    )


def test_functions_that_repeat(logs):
    assert_estimates(
        logs,
        "logs",
        "extract(month FROM at) = 1",
        "extract(month FROM local) IN (6, 7)",
        "extract(hour FROM at) BETWEEN 9 AND 17",
        "extract(hour FROM local) = 3",
        "extract(dow FROM at) = 0",
        "delta % 2 = 0",
        within=1.6,
    )


def test_a_function_follows_the_time_zone(logs):
    counts = set()
    for zone in ["UTC", "Asia/Tokyo", "America/Los_Angeles"]:
        logs.run(f"SET timezone = '{zone}'")
        assert_estimates(logs, "logs", "at::date = '2023-01-01'")
        counts.add(logs.count("at::date = '2023-01-01'", "logs"))
    assert len(counts) == 3


def test_functions_of_a_number(logs):
    assert_estimates(
        logs,
        "logs",
        "coalesce(score, 0) = 0",
        "coalesce(score, 0) > 20000",
        "coalesce(score, 99999) > 20000",
        "NOT coalesce(score, 0) < 3000",
        "abs(delta) < 100",
        "abs(delta) > 900",
        "abs(score - 15000) < 1000",
        "cost * 1.2 > 100000",
        "100 - cost > 0",
        "score / 1000 = 7",
        "score + 1 IS NULL",
        "round(cost) < 50",
        "cost::float8 < 400",
        "cost * 2 < 1000 AND release = 0",
    )


def test_a_function_that_fails_does_not_fail_planning(logs):
    for predicate in ["100 / (delta + 1000) > 1", "url::int = 1", "score * 1000000 > 5"]:
        assert 1 <= logs.planned(predicate, "logs") <= 30000
    assert not logs.warnings()


def test_prefixes(db):
    others = "SELECT collname FROM pg_collation WHERE collname IN ('en-x-icu', 'C.utf8')"
    for number, (collation,) in enumerate([("C",), *db.rows(others)]):
        table = f"pages_{number}"
        db.run(
            f"""CREATE TABLE {table} AS
                    SELECT ((ARRAY['api/', 'app/', 'img/', 'a_b/'])[1 + i / 4000] || md5(i::text))
                           COLLATE "{collation}" AS url, i / 4000 AS kind
                    FROM generate_series(1, 15000) AS i;
                SELECT code_train('{table}')"""
        )
        assert_estimates(
            db,
            table,
            "url LIKE 'api/%'",
            "url LIKE 'ap%'",
            "url LIKE 'img/a%'",
            "url NOT LIKE 'a%'",
            "url LIKE 'api/%' AND kind = 0",
            within=1.3,
        )
        assert db.planned("url LIKE 'api/%' AND kind = 2", table) < 50
        assert db.planned("url LIKE 'zip%'", table) < 50


def test_a_prefix_with_an_escape(db):
    db.run(
        """CREATE TABLE pages AS SELECT i % 5 || '_' || md5(i::text) AS url
                                 FROM generate_series(1, 15000) AS i;
           SELECT code_train('pages')"""
    )
    assert_estimates(db, "pages", r"url LIKE '3\_%'")


def test_one_column_against_another(db):
    db.run(
        """CREATE TABLE jobs AS
               SELECT i AS due, i + CASE WHEN i % 50 = 0 THEN 3 ELSE -2 END AS done,
                      i % 9000 AS revision, i % 50 = 0 AS late,
                      CASE WHEN i % 10 > 1 THEN i % 9000 WHEN i % 10 = 1 THEN -1 END AS published
               FROM generate_series(1, 20000) AS i;
           ANALYZE jobs;
           SELECT code_train('jobs')"""
    )
    assert_estimates(
        db,
        "jobs",
        "revision = published",
        "published = revision",
        "revision <> published",
        "revision IS DISTINCT FROM published",
        "revision IS NOT DISTINCT FROM published",
        "NOT (revision = published)",
        "due < done",
        "done > due",
        "due >= done",
        "due < done AND late",
        "due < done OR revision <> published",
        "revision = published AND due < 5000",
    )
    assert db.planned("due = done", "jobs") <= 5


def test_columns_of_few_values_against_each_other(db):
    db.create_twins()
    assert_estimates(db, "twins", "a = b", "a <= b", "a = b AND a = 3", "a = b AND id < 100")
    assert db.planned("a <> b") <= 5


@pytest.mark.parametrize(
    "statement",
    [
        "CREATE INDEX named ON sales ((price * quantity))",
        "CREATE STATISTICS named ON (price * quantity), shop FROM sales",
    ],
    ids=["index", "statistics"],
)
def test_an_expression_of_the_schema(sales, statement):
    sales.run(statement, "SELECT code_train('sales')")
    assert is_modelled(sales, "price * quantity")
    assert_estimates(sales, "sales", TOTAL, f"{TOTAL} AND shop = 0", "price * quantity > 39")
    sales.run(f"DROP {statement.split()[1]} named", "SELECT code_refresh('sales', 'full')")
    assert not is_modelled(sales, "price * quantity")


def test_given_expressions(sales):
    train(sales, "price * quantity", "price + quantity = 13", "id % 3", "price*quantity")
    assert sum("price * quantity" in name for name in column_names(sales, "sales")) == 1
    assert_estimates(
        sales,
        "sales",
        TOTAL,
        "price * quantity BETWEEN 20 AND 30",
        "price * quantity IN (12, 42) AND shop = 1",
        "price + quantity = 13",
        "id % 3 = 0 AND price = 1",
    )
    query = "SELECT DISTINCT price * quantity FROM sales"
    assert q_error(sales.plan(query)["Plan Rows"], len(sales.rows(query))) < 1.2


def test_the_negation_of_a_given_expression(sales):
    train(sales, "price + quantity = 13")
    assert_estimates(sales, "sales", "NOT (price + quantity = 13)", "price + quantity <> 13")


def test_bad_expressions_are_refused(sales):
    train(sales, "price * quantity")
    trained_at = sales.model("trained_at", "sales")
    for expressions, state in [
        (["price * random()"], "22023"),
        (["price + extract(day FROM now())"], "22023"),
        (["price"], "22023"),
        (["1 + 1"], "22023"),
        (["ctid::text"], "22023"),
        (["sales IS NULL"], "22023"),
        (["point(price, quantity)"], "22023"),
        (["price + (SELECT 1)"], "0A000"),
        (["generate_series(1, price)"], "0A000"),
        (["sum(price)"], "42803"),
        (["price + 1; DROP TABLE sales"], "42601"),
        (["price + 1) FROM sales; SELECT (1"], "42601"),
        (["price + 1, quantity"], "42601"),
        (["price + 1 FROM sales"], "42601"),
        ([""], "42601"),
        (["missing + 1"], "42703"),
        (["price + $1"], "42P02"),
        ([None], "22004"),
        ([f"price + {i}" for i in range(33)], "54000"),
    ]:
        with pytest.raises(psycopg.Error) as caught:
            train(sales, *expressions)
        assert caught.value.sqlstate == state, expressions
    assert sales.model("trained_at", "sales") == trained_at
    train(sales, *(f"price + {i}" for i in range(32)))
    assert sum("price +" in name for name in column_names(sales, "sales")) == 32


def test_only_the_owner_gives_expressions(sales):
    role = f"{sales.name}_keeper"
    sales.run(
        f"CREATE ROLE {role}",
        f"ALTER DATABASE {sales.name} OWNER TO {role}",
        f"GRANT SELECT ON sales TO {role}",
        f"SET ROLE {role}",
        "SELECT code_train('sales')",
    )
    error = sales.error("SELECT code_train('sales', expressions => '{price * quantity}')")
    assert error["SQLSTATE"] == b"42501"
    assert b"must be owner" in error["MESSAGE_PRIMARY"]


@pytest.mark.parametrize(
    "expression", ["checked(id)", "price + checked(1)"], ids=["row", "constant"]
)
def test_expressions_are_computed_as_the_owner(sales, expression):
    role = f"{sales.name}_owner"
    sales.run(
        f"""CREATE ROLE {role};
            ALTER TABLE sales OWNER TO {role};
            CREATE FUNCTION checked(value int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$
            BEGIN
                IF value = 1 THEN RAISE NOTICE 'run by %', current_user; END IF;
                RETURN value % 2;
            END $$"""
    )
    train(sales, expression)
    sales.run("SELECT code_refresh('sales', 'full')")
    runners = {text for _, text, _ in sales.notices if text.startswith("run by")}
    assert runners == {f"run by {role}"}


def test_an_expression_that_fails_on_some_rows(sales):
    train(sales, "price / (id % 100)", "price * quantity")
    assert_estimates(sales, "sales", TOTAL)
    truth = sales.count("price / nullif(id % 100, 0) = 0", "sales")
    assert q_error(sales.planned("price / (id % 100) = 0", "sales"), truth) < 1.2


def test_an_expression_that_fails_on_all_rows(sales):
    train(sales, "price / (id - id)", "price * quantity")
    assert any("is left out" in text and "division by zero" in text for _, text, _ in sales.notices)
    assert_estimates(sales, "sales", TOTAL)
    with sales.stock():
        stock = sales.planned("price / (id - id) > 0", "sales")
    assert sales.planned("price / (id - id) > 0", "sales") == stock


def test_expressions_survive_renaming_and_refreshing(sales):
    train(sales, "price * quantity")
    sales.run("ALTER TABLE sales RENAME price TO cost", "ALTER TABLE sales RENAME shop TO price")
    assert_estimates(sales, "sales", "cost * quantity = 36")
    assert is_modelled(sales, "cost * quantity")
    sales.run("SELECT code_refresh('sales', 'weights')")
    assert_estimates(sales, "sales", "cost * quantity = 36")
    for mode in ["warm", "full", "auto"]:
        sales.run("INSERT INTO sales SELECT -i, 6, 6, 1 FROM generate_series(1, 500) AS i")
        sales.run(f"SELECT code_refresh('sales', '{mode}')")
        assert_estimates(sales, "sales", "cost * quantity = 36")
    assert is_modelled(sales, "cost * quantity")


@pytest.mark.parametrize("change", ["DROP id", "ALTER id TYPE text"])
def test_an_expression_goes_with_its_column(sales, change):
    train(sales, "id % 3 + shop", "price * quantity")
    sales.run(f"ALTER TABLE sales {change}")
    assert_estimates(sales, "sales", TOTAL)
    sales.run("SELECT code_refresh('sales', 'full')")
    assert_estimates(sales, "sales", TOTAL)
    assert not is_modelled(sales, "% 3")


def test_an_expression_goes_with_its_function(sales):
    sales.run(
        """CREATE FUNCTION twice(int) RETURNS int IMMUTABLE LANGUAGE plpgsql
           AS 'BEGIN RETURN 2 * $1; END'"""
    )
    train(sales, "twice(price) + quantity", "price * quantity")
    assert_estimates(sales, "sales", "twice(price) + quantity = 20")
    sales.run("DROP FUNCTION twice")
    assert_estimates(sales.connect(), "sales", TOTAL)
    sales.run("SELECT code_refresh('sales', 'full')")
    assert_estimates(sales, "sales", TOTAL)
    assert not is_modelled(sales, "twice")


def test_expressions_survive_a_dump(sales):
    sales.run("ALTER TABLE sales DROP id", "ALTER TABLE sales ADD doc jsonb")
    sales.run("UPDATE sales SET doc = jsonb_build_object('shop', shop)")
    train(sales, "price * quantity")
    sales.run("ALTER TABLE sales RENAME price TO cost", f"CREATE DATABASE {sales.name}_copy")
    copy = sales.connect(f"{sales.name}_copy")
    copy.restore(sales.dump())
    predicates = ["cost * quantity = 36", "doc ->> 'shop' = '0' AND cost < quantity"]
    assert column_names(copy, "sales") == column_names(sales, "sales")
    assert_estimates(copy, "sales", *predicates)
    copy.run("SELECT code_refresh('sales', 'full')")
    assert_estimates(copy, "sales", *predicates)


def test_an_arm_of_an_or_that_is_left_to_postgres_keeps_its_indexs_statistics(empty_database):
    db = empty_database
    db.run(
        """CREATE FUNCTION parity(int) RETURNS int LANGUAGE plpgsql IMMUTABLE
               AS 'BEGIN RETURN $1 % 2; END';
           CREATE TABLE halves AS SELECT i % 1000 AS a, i AS b FROM generate_series(1, 20000) AS i;
           CREATE INDEX ON halves (parity(b)); ANALYZE halves""",
        "SELECT code_train('halves')",
    )
    assert_estimates(db, "halves", "a = 1 OR parity(b) = (SELECT 1)")
