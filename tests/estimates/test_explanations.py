"""The notes of code_explain give the real reason, and agree with the views and with EXPLAIN."""

import pytest

from support import nodes

DRIFTED = "the column has drifted from the model"
PAGES = """SELECT i AS id, i % 20 AS site, i % 20 AS topic, 'l' || i / 20 % 5 AS lang
           FROM generate_series(1, 20000) AS i"""


def reasons(db, table, predicate):
    """Why each clause or table is left to PostgreSQL."""
    notes = [note for (note,) in db.rows("SELECT note FROM code_explain(%s, %s)", table, predicate)]
    prefix = "left to PostgreSQL: "
    return [note.removeprefix(prefix) for note in notes if note.startswith(prefix)]


def steps(db, kind, query):
    wanted = "SELECT relations, note FROM code_explain(%s) WHERE kind = %s"
    return db.rows(wanted, query, kind)


def create_pages(db, arguments=""):
    db.run(f"CREATE TABLE pages AS {PAGES}", "ANALYZE pages")
    db.run(f"SELECT code_train('pages'{arguments})")


def test_a_newer_analyze_is_not_called_a_drift(db):
    create_pages(db)
    db.run("UPDATE pages SET site = 1 WHERE site IN (2, 3)", "ANALYZE pages")
    assert reasons(db, "pages", "site = 1") == [
        "a newer ANALYZE disagrees with the model about these values"
    ]
    assert reasons(db, "pages", "site = 7") == []
    assert db.model("drifted_columns", "pages") == []


def test_a_column_that_has_drifted_in_one_partition_is_listed(db):
    db.run(
        f"""CREATE TABLE source AS {PAGES};
            CREATE TABLE pages (LIKE source) PARTITION BY RANGE (id);
            CREATE TABLE early PARTITION OF pages FOR VALUES FROM (0) TO (3000);
            CREATE TABLE late PARTITION OF pages DEFAULT;
            INSERT INTO pages TABLE source""",
        "ANALYZE pages",
        "SELECT code_train('pages')",
        "UPDATE early SET lang = 'l0'",
    )
    assert reasons(db, "pages", "lang = 'l0'") == [DRIFTED]
    assert db.model("drifted_columns", "pages") == ["lang"]


def test_a_path_that_has_drifted_by_itself_is_listed(db):
    db.run(
        """CREATE TABLE pages AS SELECT i % 20 AS site, i % 20 AS topic,
               json_build_object('lang', 'l' || i % 5) AS data
           FROM generate_series(1, 20000) AS i""",
        "ANALYZE pages",
        "SELECT code_train('pages')",
        """UPDATE pages SET data = '{"lang": "l0"}'""",
    )
    assert reasons(db, "pages", "data ->> 'lang' = 'l0'") == [DRIFTED]
    assert db.model("drifted_columns", "pages") == ["data ->> 'lang'"]


def test_an_explanation_follows_the_verdict_that_the_view_has_shown(db):
    create_pages(db)
    assert reasons(db, "pages", "lang = 'l0'") == []
    # The table keeps its pages, so only time would end the planner's last verdict.
    db.run("DELETE FROM pages WHERE lang > 'l1'")
    assert db.model("drifted_columns", "pages") == ["lang"]
    assert reasons(db, "pages", "lang = 'l0'") == [DRIFTED]


def create_clause_tables(db):
    db.run(
        """CREATE TABLE things AS SELECT i AS id, i % 20 AS a, i % 20 AS b, i * 1.5::float8 AS f,
               ARRAY[i % 7, i] AS numbers FROM generate_series(1, 10000) AS i;
           CREATE FUNCTION one() RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN RETURN 1; END'""",
        "ANALYZE things",
        "SELECT code_train('things')",
    )


@pytest.mark.parametrize(
    ("clause", "reason"),
    [
        ("(a, b) > (SELECT 1, 2)", "it needs a value that is not known until the query runs"),
        ("(a, b) > (1, one())", "it compares with an expression that planning does not compute"),
        ("(a, b) > (f, 2)", "unsupported comparison between columns"),
        ("a = (SELECT 1)", "it needs a value that is not known until the query runs"),
        ("a + (SELECT 1) = 2", "it needs a value that is not known until the query runs"),
        ("a < random()", "it compares with a volatile expression"),
        (
            "numbers @> ARRAY[one()]",
            "it compares with an expression that planning does not compute",
        ),
        ("(a = one()) IS UNKNOWN", "it compares with an expression that planning does not compute"),
        (
            "(a = 1 / (0 * extract(day FROM now()))::int) IS UNKNOWN",
            "computing the value that it compares with raised an error",
        ),
        ("a < f", "unsupported comparison between columns"),
        ("1 < ANY (numbers)", "unsupported comparison with the elements of an array column"),
    ],
)
def test_a_clause_has_its_real_reason(shared_database, clause, reason):
    db = shared_database(create_clause_tables)
    [(_, note)] = steps(db, "scan", f"SELECT FROM things WHERE {clause}")
    assert note.endswith(f" left to PostgreSQL: {reason}")


@pytest.mark.parametrize(
    ("source", "text"),
    [
        ("things WHERE (a, b) > (1, one())", "(ROW(a, b) > ROW(1, one()))"),
        ("things WHERE (a, b) > (1, (SELECT 2))", "(ROW(a, b) > ROW(1, $0))"),
        (
            "things WHERE (a, b) > (1, 2) OR id = (SELECT 3)",
            "((ROW(a, b) > ROW(1, 2)) OR (id = $0))",
        ),
        ("things WHERE a NOT IN (SELECT generate_series(1, 3))", "(a clause with a subquery)"),
        (
            """generate_series(1, 9) AS n
               LEFT JOIN (SELECT id, coalesce(a, 0) AS a FROM things) AS t ON t.id = n
               WHERE t.a > 1""",
            "(a clause on a value that a subquery or view computes)",
        ),
    ],
)
def test_a_clause_is_printed_or_else_described(shared_database, source, text):
    [(_, note)] = steps(shared_database(create_clause_tables), "scan", f"SELECT FROM {source}")
    assert note.startswith(f"{text} left to PostgreSQL")


def create_parts(db):
    db.run(
        "CREATE TABLE parts (part int, a int) PARTITION BY LIST (part)",
        *(f"CREATE TABLE part_{n} PARTITION OF parts FOR VALUES IN ({n})" for n in range(3)),
        "INSERT INTO parts SELECT least(i % 7, 2), i % 10 FROM generate_series(1, 3000) i",
        "ANALYZE parts",
    )


def test_each_partition_is_named_as_in_explain(db):
    create_parts(db)
    db.run("SELECT code_train('parts')")
    query = "SELECT FROM parts p WHERE a < 5"
    scans = [node for node in nodes(db.plan(query)) if "Relation Name" in node]
    assert len(scans) == 3
    assert db.rows("SELECT relations, rows FROM code_explain(%s) WHERE kind = 'scan'", query) == [
        (f"{scan['Relation Name']} p", scan["Plan Rows"]) for scan in scans
    ]


def test_a_sampled_table_is_not_said_to_lack_a_model(db):
    db.create_twins()
    assert steps(db, "scan", "SELECT FROM twins TABLESAMPLE SYSTEM (10)") == [
        ("twins", "TABLESAMPLE is not estimated")
    ]
