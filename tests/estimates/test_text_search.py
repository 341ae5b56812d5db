"""`tsvector @@ tsquery`, on a column and on a named expression."""

import pytest

from support.estimates import assert_estimates, assert_stock, model_columns

# Every text differs. Its first words follow `topic`, and the others are drawn from a long tail.
ARTICLES = """
CREATE TABLE articles AS
SELECT id, topic, body, CASE WHEN id % 10 = 0 THEN strip(vector) ELSE vector END AS words
FROM generate_series(1, 8000) AS id,
     LATERAL (SELECT abs(hashint4(id)) % 8 AS topic) AS t,
     LATERAL (SELECT (ARRAY['rain', 'rainbow', 'storm', 'market', 'marathon', 'garden', 'quartz',
                            'quartzite'])[topic + 1] AS title) AS h,
     LATERAL (SELECT CASE WHEN id % 50 <> 1 THEN concat_ws(' ', title,
         CASE WHEN topic < 2 THEN 'new york' WHEN topic < 4 THEN 'york is new' END,
         CASE WHEN topic = 2 THEN 'rain raincoat' END,
         CASE WHEN id % 7 = 0 THEN 'state of the art' WHEN id % 7 = 1 THEN 'art state' END,
         CASE WHEN id % 400 = 2 THEN 'zebra cross' WHEN id % 400 = 3 THEN 'zebra' END,
         'w' || abs(hashint4(id + 1)) % 40, 'x' || abs(hashint4(id + 2)) % 700,
         'serial' || id) END AS body) AS b,
     LATERAL (SELECT setweight(to_tsvector('english', title), 'A')
                     || to_tsvector('english', body) AS vector) AS v"""
EXPRESSION = "to_tsvector('english', body)"


def create_articles(db):
    db.run(
        ARTICLES,
        f"CREATE INDEX ON articles USING gin ({EXPRESSION})",
        "ANALYZE articles",
        "SET default_text_search_config = english",
        "SELECT code_train('articles')",
    )


@pytest.fixture
def articles(shared_database):
    return shared_database(create_articles)


QUERIES = [
    "rain",
    "zebra",
    "serial77",
    "absent",
    "",
    "!rain",
    "!zebra",
    "!absent",
    "rain & york",
    "rain & market",
    "storm & !rain",
    "rain | storm | zebra",
    "!(rain | york)",
    "(rain | garden) & !(york & storm)",
    "zebra & !zebra",
    "rain:*",
    "mar:*",
    "zeb:*",
    "x1:*",
    "serial:*",
    "quartzi:*",
    "nothing:*",
    "!rain:*",
    "new <-> york",
    "york <-> new",
    "york <2> new",
    "state <3> art",
    "art <-> state",
    "zebra <-> cross",
    "rain <-> new <-> york",
    "!(new <-> york)",
    "rain:A",
    "rain:D",
    "rain:BC",
    "york:A",
    "!rain:A",
]


@pytest.mark.parametrize("vector", ["words", EXPRESSION])
def test_queries(articles, vector):
    predicates = [f"{vector} @@ '{query}'::tsquery" for query in QUERIES]
    assert_estimates(articles, "articles", *predicates, within=1.25)


@pytest.mark.parametrize("vector", ["words", EXPRESSION])
def test_frequent_words_go_with_other_columns(articles, vector):
    assert_estimates(
        articles,
        "articles",
        f"{vector} @@ 'storm' AND topic = 2",
        f"{vector} @@ 'storm' AND topic = 3",
        f"'york'::tsquery @@ {vector} AND topic >= 3",
        f"{vector} @@ 'gard:*' AND topic = 5",
        f"{vector} @@ 'storm' OR topic = 2",
        f"NOT {vector} @@ 'york' AND topic > 2",
        f"({vector} @@ 'york') IS UNKNOWN",
        f"{vector} @@ websearch_to_tsquery('york -storms') AND topic > 1",
        f"{vector} @@ phraseto_tsquery('english', 'state of the art')",
    )


def test_an_expression_that_is_given_to_training(db):
    db.run(
        """CREATE TABLE notes AS SELECT i % 4 AS kind,
               jsonb_build_object('text', 'kind' || i % 4 || ' n' || i) AS doc
           FROM generate_series(1, 6000) AS i""",
        "ANALYZE notes",
        "SELECT code_train('notes', expressions => ARRAY[$$to_tsvector('simple', doc)$$])",
        "ALTER TABLE notes RENAME doc TO data",
    )
    predicates = ["to_tsvector('simple', data) @@ 'kind1' AND kind = 1", "data ? 'text'"]
    assert_estimates(db, "notes", *predicates)
    db.run("SELECT code_refresh('notes', 'warm')")
    assert_estimates(db, "notes", *predicates)


def test_an_expression_that_fails_on_some_rows(db):
    db.run(
        """CREATE TABLE notes AS SELECT i % 100 AS n, 'w' || i % 4 || ' n' || i AS body
           FROM generate_series(1, 6000) AS i""",
        "ANALYZE notes",
        """SELECT code_train('notes',
               expressions => ARRAY[$$to_tsvector('simple', body || ' ' || (1 / n)::text)$$])""",
    )
    predicate = "to_tsvector('simple', body || ' ' || (1 / n)::text) @@ 'w1'"
    assert db.planned(predicate, "notes") == 1500


@pytest.mark.parametrize(
    ("predicate", "reason"),
    [
        ("words @@ 'new <-> yo:*'", "unless the model stores all the column's values"),
        ("words @@ 'new <-> (york | art)'", "unless the model stores all the column's values"),
        ("words @@ 'rain:*A'", "unless the model stores all the column's values"),
        ("words @@ 'serial1:*'", "unless the model stores all the column's values"),
        (f"words @@ '{' | '.join(f'x{n}' for n in range(65))}'", "too many alternatives or values"),
        ("to_tsvector('simple', body) @@ 'rain'", "a function that planning does not call"),
        ("words @@ (SELECT 'rain'::tsquery)", "not known until the query runs"),
    ],
    ids=range(7),
)
def test_what_is_left_to_postgres(articles, predicate, reason):
    query = f"SELECT FROM articles WHERE {predicate}"
    assert_stock(articles, query)
    notes = articles.rows("SELECT note FROM code_explain(%s)", query)
    assert any(note.endswith(reason) for (note,) in notes if note), notes


def test_words_are_for_those_who_may_read_the_column(db):
    create_articles(db)
    assert "words @@ 'storm'" in model_columns(db, "articles")
    db.run("CREATE ROLE visitor", "GRANT SELECT (id, topic) ON articles TO visitor")
    db.run("SET ROLE visitor")
    assert model_columns(db, "articles") == {"id", "topic"}


def test_words_are_not_counted_under_row_security(db):
    create_articles(db)
    db.run(
        "CREATE ROLE tenant",
        "GRANT SELECT ON articles TO tenant",
        "ALTER TABLE articles ENABLE ROW LEVEL SECURITY",
        "CREATE POLICY own ON articles USING (topic = 2)",
        "SELECT code_allow_row_security('articles')",
        "SET ROLE tenant",
    )
    notes = db.rows(
        "SELECT note FROM code_explain(%s)", "SELECT FROM articles WHERE words @@ 'garden'"
    )
    assert any("not leakproof, and row security is in force" in note for (note,) in notes if note)


def test_vectors_that_are_empty_huge_or_not_ascii(db):
    db.run(
        """CREATE DOMAIN lexemes AS tsvector;
           CREATE TABLE odd AS SELECT i AS id, (CASE WHEN i % 3 = 0 THEN ''
               WHEN i % 3 = 1 THEN 'дождь:1 идёт:2 n' || i || ':3'
               ELSE repeat('y', 2000) || ':16383 z:16383 n' || i END)::lexemes AS words
           FROM generate_series(1, 6000) AS i;
           INSERT INTO odd SELECT 0, string_agg('m' || i || ':' || i % 3 + 1, ' ')::tsvector
           FROM generate_series(1, 50000) AS i""",
        "ANALYZE odd",
        "SELECT code_train('odd')",
    )
    queries = ["дождь", "до:*", "дожд:*", "дождь <-> идёт", "!z", "y" * 2000, "y:*", "z & !n5"]
    assert_estimates(db, "odd", *(f"words @@ '{query}'::tsquery" for query in queries))


def test_a_partition_has_its_own_words(db):
    db.run(
        """CREATE TABLE posts (site int, body text) PARTITION BY LIST (site);
           CREATE TABLE posts0 PARTITION OF posts FOR VALUES IN (0);
           CREATE TABLE posts1 (body text, site int);
           ALTER TABLE posts ATTACH PARTITION posts1 FOR VALUES IN (1);
           INSERT INTO posts SELECT i % 2, 'w' || i % 4 || ' n' || i
           FROM generate_series(1, 8000) AS i;
           CREATE INDEX ON posts USING gin (to_tsvector('simple', body))""",
        "ANALYZE posts",
        "SELECT code_train('posts')",
    )
    predicates = [f"to_tsvector('simple', body) @@ '{word}'" for word in ["w0", "w1"]]
    assert_estimates(db, "posts1", *predicates)
