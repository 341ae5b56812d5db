"""jsonb, json and arrays: their estimates, and documents that are odd, huge or hostile."""

import pytest
from psycopg.errors import InsufficientPrivilege

from support.estimates import (
    assert_near,
    assert_scan,
    assert_stock,
    model_columns,
    peak_megabytes,
)

# Every document differs, and its parts follow `kind`.
EVENTS = """
CREATE TABLE events AS
SELECT i AS id, kind, doc, doc::json AS raw,
       CASE WHEN i % 50 = 7 THEN NULL WHEN kind = 9 THEN '{}'
            ELSE ARRAY['t' || kind, 'g' || kind / 3]
                 || CASE WHEN i % 4 = 0 THEN ARRAY['u' || i] ELSE '{}' END
                 || CASE WHEN i % 400 = 1 THEN '{rare}'::text[] ELSE '{}' END END AS tags,
       ARRAY[kind, 100 + i % 7, 1000 + i] AS numbers
FROM generate_series(1, 12000) AS i,
     LATERAL (SELECT floor(10 * random() ^ 2 + 0 * i)::int AS kind) AS k,
     LATERAL (SELECT CASE WHEN i % 100 <> 3 THEN
         jsonb_build_object('id', i, 'type', 'k' || kind, 'amount', kind * 100 + i % 100,
                            'price', (kind * 4 + i % 4) / 4.0, 'paid', kind < 3,
                            'zip', (10000 + kind)::text, 'note', CASE WHEN kind > 1 THEN 'n' END,
                            'user', jsonb_build_object('plan', 'p' || kind / 2, 'home',
                                        jsonb_build_object('country', 'c' || kind % 4)),
                            'labels', jsonb_build_array('l' || kind, 'all'),
                            'items', jsonb_build_array(jsonb_build_object('sku', 's' || kind)))
         || CASE WHEN kind = 4 THEN '{"coupon": "spring"}' ELSE '{}' END::jsonb
         || CASE WHEN kind > 6 THEN '{"error": {"code": 500}}' ELSE '{}' END::jsonb
         || CASE WHEN i % 400 = 2 THEN '{"debug": "on"}' ELSE '{}' END::jsonb END AS doc) AS d"""


def create_events(db):
    db.run(EVENTS, "ANALYZE events", "SELECT code_train('events')")


@pytest.fixture
def events(shared_database):
    return shared_database(create_events)


JSONB = """
doc @> '{"type": "k4"}'
'{"type": "k4"}' <@ doc
doc @> '{"type": "k4", "coupon": "spring"}'
doc @> '{"type": "k5", "coupon": "spring"}'
doc @> '{"user": {"home": {"country": "c1"}}}' AND kind = 5
doc @> '{"paid": true}' AND kind < 2
doc @> '{"amount": 410}'
doc @> '{"price": 4.50}'
doc @> '{"zip": "10004"}'
doc @> '{"zip": 10004}'
doc @> '{"note": null}'
doc @> '{"labels": ["l4"]}' AND kind = 4
doc @> '{"labels": ["l4", "all"]}'
doc @> '{"labels": []}'
doc @> '{"items": [{"sku": "s4"}]}' AND kind = 4
doc @> '{"error": {}}'
doc @> '{}'
doc @> '[]'
doc @> '{"id": 77}'
doc @> ANY (ARRAY['{"type": "k4"}', '{"type": "k5"}']::jsonb[])
NOT doc @> '{"type": "k0"}'
doc -> 'user' @> '{"plan": "p2"}' AND kind = 4
doc -> 'labels' @> '"l4"'
doc -> 'labels' ? 'l4' AND kind = 4
doc -> 'labels' ?| '{l4,l5}'
doc ? 'coupon' AND kind = 4
doc ? 'coupon' AND kind = 5
doc ? 'note'
doc ?| '{coupon,error}'
doc ?& '{coupon,error}'
doc ?& '{coupon,type}'
doc ?| '{}'
doc ?& '{}'
doc -> 'error' ? 'code'
NOT doc -> 'error' ? 'code'
NOT doc ? 'coupon' AND kind >= 4
doc -> 'coupon' IS NULL AND kind >= 4
doc -> 'note' IS NULL
doc -> 'note' = 'null'
doc -> 'type' = '"k4"' AND kind = 4
doc -> 'type' <> '"k0"'
doc -> 'amount' > '700'
doc['type'] = '"k4"' AND kind = 4
(doc -> 'amount')::int < 250
(doc -> 'paid')::bool AND kind < 2
jsonb_typeof(doc -> 'note') = 'string'
doc IS NULL
doc ? 'coupon' OR kind = 4
(doc ? 'coupon') IS NOT TRUE
"""
EITHER = """
{0} ->> 'type' = 'k4' AND kind = 4
{0} ->> 'type' = 'k4' AND kind = 5
{0} ->> 'type' IN ('k4', 'k5') AND kind > 4
{0} ->> 'type' <> 'k0' AND kind < 2
{0} ->> 'type' > 'k6'
{0} ->> 'type' LIKE 'k4%'
upper({0} ->> 'type') = 'K4'
{0} ->> 'zip' = '10004'
{0} ->> 'zip' LIKE '1000%'
{0} ->> 'amount' = '410'
{0} ->> 'amount' < '2'
{0} ->> 'paid' = 'true'
{0} ->> 'note' IS NULL
{0} ->> 'coupon' IS NOT NULL AND kind >= 4
{0} ->> 'coupon' IS DISTINCT FROM 'spring' AND kind >= 4
coalesce({0} ->> 'coupon', 'none') = 'none' AND kind >= 4
({0} ->> 'amount')::int BETWEEN 400 AND 449 AND kind = 4
({0} ->> 'price')::numeric >= 7.5
({0} ->> 'price')::float8 < 0.5
({0} ->> 'zip')::int = 10004
({0} ->> 'id')::bigint > 10000
({0} ->> 'paid')::boolean AND kind < 2
({0} #>> '{{error,code}}')::int = 500 AND kind > 7
{0} #> '{{error,code}}' IS NULL AND kind > 5
{0} -> 'user' ->> 'plan' = 'p2' AND {0} ->> 'type' = 'k4'
{0} ->> 'missing' IS NULL
{0} ->> 'missing' IS NOT NULL
{0} ->> 'missing' = 'x'
{0} ->> 'missing' <> 'x'
({0} ->> 'missing')::int > 5
"""
ARRAYS = """
tags @> '{t4}' AND kind = 4
tags @> '{t4}' AND kind = 5
tags @> '{t4,g1}'
tags @> '{t4,g2}'
tags @> '{}'
'{t4}' <@ tags
tags && '{t4,g1}'
tags && '{t4,t8}' AND kind > 4
tags && '{}'
NOT tags && '{g0}'
tags <@ '{t4,t5,g1}'
tags <@ '{}'
't4' = ANY (tags) AND kind = 4
't0' <> ALL (tags) AND kind < 2
NOT 't0' = ANY (tags)
tags = '{}' AND kind = 9
tags <> '{}' AND kind >= 8
cardinality(tags) = 0 AND kind = 9
cardinality(tags) > 2
array_length(tags, 1) IS NULL
array_length(tags, 1) > 0 AND kind >= 8
tags IS NULL
numbers @> '{4,103}' AND kind = 4
numbers && '{4,5}' AND kind = 4
4 = ANY (numbers) AND kind = 4
4::bigint = ANY (numbers) AND kind = 4
tags @> '{t4}' AND doc ? 'coupon' AND numbers @> '{4}'
"""


def lines(text):
    return text.strip().splitlines()


def assert_within_reason(events, predicate):
    if truth := events.count(predicate, "events"):
        assert_near(events.planned(predicate, "events"), truth, 1.3)
    else:
        assert events.planned(predicate, "events") <= 20


@pytest.mark.parametrize(
    "predicate", lines(JSONB) + lines(EITHER.format("doc")) + lines(EITHER.format("raw"))
)
def test_documents_are_estimated_with_the_other_columns(events, predicate):
    assert_within_reason(events, predicate)


@pytest.mark.parametrize("predicate", lines(ARRAYS))
def test_arrays_are_estimated_with_the_other_columns(events, predicate):
    assert_within_reason(events, predicate)


def test_all_spellings_of_a_path_agree(events):
    spellings = """
doc -> 'user' -> 'home' ->> 'country' = 'c1'
doc -> 'user' -> 'home' -> 'country' = '"c1"'
doc #>> '{user,home,country}' = 'c1'
doc #> '{user,home,country}' = '"c1"'
doc #> '{user,home}' ->> 'country' = 'c1'
doc -> 'user' #>> '{home,country}' = 'c1'
doc['user']['home']['country'] = '"c1"'
doc['user']['home'] ->> 'country' = 'c1'
doc['user']['home']['country'] #>> '{}' = 'c1'
jsonb_extract_path_text(doc, 'user', 'home', 'country') = 'c1'
doc @> '{"user": {"home": {"country": "c1"}}}'
doc -> 'user' @> '{"home": {"country": "c1"}}'
'c1' = doc #>> '{user,home,country}'
"""
    estimates = {own: events.planned(f"{own} AND kind > 1", "events") for own in lines(spellings)}
    assert len(set(estimates.values())) == 1, estimates


@pytest.mark.parametrize(
    "predicate",
    [
        "doc ? 'debug'",
        "doc ->> 'debug' = 'on'",
        "doc -> 'debug' = '\"on\"'",
        "doc['debug'] IS NOT NULL",
        'doc @> \'{"debug": "on"}\'',
        "raw ->> 'debug' = 'on'",
        "tags @> '{rare}'",
        "'rare' = ANY (tags)",
    ],
)
def test_a_rare_part_is_counted(events, predicate):
    assert_scan(events, "events", predicate, within=1.5)


@pytest.mark.parametrize(
    "predicate",
    [
        "doc ? 'never'",
        'doc @> \'{"type": "never"}\'',
        'doc @> \'{"labels": ["never"]}\'',
        "doc ->> 'debug' = 'never'",
        "doc ->> 'id' = '77'",
        "doc #>> '{user,never}' = 'x'",
        "tags @> '{u400}'",
        "tags && '{never,u400}'",
        "1077 = ANY (numbers)",
    ],
)
def test_a_value_too_rare_to_store_gets_a_small_estimate(events, predicate):
    assert events.planned(predicate, "events") <= 10


@pytest.mark.parametrize(
    "predicate",
    [
        "doc -> 'labels' ->> 0 = 'l4'",
        "doc #>> '{labels,0}' = 'l4'",
        "doc #>> '{items,-1,sku}' = 's4'",
        "doc['labels'][0] = '\"l4\"'",
        "doc['labels']['0'] = '\"l4\"'",
        "doc -> 'labels' -> 1 IS NOT NULL",
        "doc @? '$.coupon'",
        'doc -> \'user\' = \'{"plan": "p2", "home": {"country": "c0"}}\'',
        "doc -> 'labels' = '[\"l4\", \"all\"]'",
        "doc ->> 'labels' LIKE '%l4%'",
        "doc ?| ARRAY['coupon', NULL]",
        "doc ?& ARRAY['coupon', NULL]",
        "doc ->> 'user' LIKE '{%p2%'",
        "length(doc ->> 'user') > 10",
        "jsonb_array_length(doc -> 'labels') = 2",
        "(doc ->> 'user')::jsonb ->> 'plan' = 'p2'",
        "(doc ->> 'price') = '4.5000000000000000'",
        "raw::jsonb ? 'coupon'",
        "raw::text LIKE '%coupon%'",
        "tags[1] = 't4'",
        "tags && ARRAY['t4', NULL]",
        "'t4' < ANY (tags)",
        "'t4' <> ANY (tags)",
        "'T4' ILIKE ANY (tags)",
        "kind = ANY (numbers)",
        "4.0 = ANY (numbers)",
    ],
)
def test_an_odd_clause_is_no_worse_than_without_a_model(events, predicate):
    truth = events.count(predicate, "events")
    with events.stock():
        stock = events.planned(predicate, "events")
    assert_near(events.planned(predicate, "events"), truth, 1.5 * max(stock / truth, truth / stock))


def test_a_cast_that_fails_on_stored_values_does_not_fail_the_plan(events):
    assert events.count("kind < 0 AND (doc ->> 'type')::int = 1", "events") == 0
    assert events.count("kind < 0 AND (doc -> 'user')::int = 1", "events") == 0


def test_huge_constants_are_planned(events):
    keys = "ARRAY(SELECT 'k' || i FROM generate_series(1, 5000) AS i)"
    listed = events.value(f"SELECT {keys}::text")
    deep = '{"a": ' * 1000 + "1" + "}" * 1000
    for predicate in [
        f"doc ?| '{listed}'",
        f"tags && '{listed}'",
        f"tags @> '{listed}'",
        f"doc #> '{listed}' IS NOT NULL",
        f"doc @> '{deep}'",
        "doc" + " -> 'a'" * 500 + " IS NOT NULL",
        f"tags <@ '{listed}'",
    ]:
        assert 1 <= events.planned(predicate, "events") <= 12000
    assert not events.warnings()


def test_derived_columns_are_listed_and_share_the_size(events):
    expected = {"doc ->> 'type'", "doc -> 'user' ->> 'plan'", "raw ->> 'type'", "cardinality(tags)"}
    assert expected <= model_columns(events, "events")
    with events.connection.transaction(force_rollback=True):
        training = "code_train('events', '{kind,doc}', max_size => '512kB')"
        assert events.value(f"SELECT size_bytes FROM {training}") <= 512 << 10
        assert_scan(events, "events", "doc ->> 'type' = 'k4' AND kind = 4", within=1.3)


def test_a_user_who_may_not_read_a_document_learns_nothing_of_it(events):
    with events.connection.transaction(force_rollback=True):
        events.run(
            """CREATE ROLE document_reader; GRANT SELECT (id, kind) ON events TO document_reader;
               CREATE VIEW fenced WITH (security_barrier) AS SELECT * FROM events WHERE kind = 0;
               GRANT SELECT ON fenced TO document_reader; SET LOCAL ROLE document_reader"""
        )
        assert model_columns(events, "events") <= {"id", "kind"}
        blocks = events.rows("SELECT columns::text FROM code_blocks")
        assert not [names for (names,) in blocks if "coupon" in names or "t4" in names]
        for predicate in ["doc ? 'coupon'", "tags @> '{rare}'", "doc ->> 'debug' = 'on'"]:
            with pytest.raises(InsufficientPrivilege), events.connection.transaction():
                events.value("SELECT code_estimate('events', %s)", predicate)


def test_row_security_hides_documents(events):
    with events.connection.transaction(force_rollback=True):
        events.run(
            """CREATE ROLE document_tenant; GRANT SELECT ON events TO document_tenant;
               ALTER TABLE events ENABLE ROW LEVEL SECURITY;
               CREATE POLICY own ON events USING (kind = 0); SET LOCAL ROLE document_tenant"""
        )
        assert not model_columns(events, "events")
        for predicate in ["doc ? 'coupon'", "tags @> '{t4}'", "doc ->> 'debug' = 'on'"]:
            assert_stock(events, f"SELECT FROM events WHERE {predicate}")


def create_mixed(db, kind, odd_values, rows=6000):
    """Half of the rows have a key, and a few hold the odd values."""
    db.run(
        f"""CREATE TABLE t AS SELECT i AS id, i % 2 AS a,
                jsonb_build_object('id', i, 'k' || i % 2, 'v')::{kind} AS doc
            FROM generate_series(1, {rows}) AS i""",
        *(f"INSERT INTO t SELECT -1, 0, ({value})::{kind}" for value in odd_values),
    )


HUGE = {
    "deep": "repeat('{\"a\": ', 5000) || '1' || repeat('}', 5000)",
    "deep arrays": "repeat('[', 5000) || repeat(']', 5000)",
    "a million keys": "(SELECT json_object_agg(i, i) FROM generate_series(1, 1000000) AS i)",
    "a long array": "(SELECT json_agg(i) FROM generate_series(1, 100000) AS i)",
    "a long key": "json_build_object(repeat('é', 100000), 1)",
    "a long string": "json_build_object('k1', repeat('é', 2000000))",
}


@pytest.mark.parametrize("kind", ["jsonb", "json"])
def test_huge_documents_take_bounded_memory(db, kind):
    create_mixed(db, kind, HUGE.values(), rows=2000)
    trainer = db.connect()
    trainer.run("SELECT code_train('t')")
    assert peak_megabytes(trainer) < 100
    assert_near(db.planned("doc ->> 'k1' = 'v' AND a = 1", "t"), 1000, 1.1)


@pytest.mark.parametrize("kind", ["jsonb", "json"])
def test_odd_documents_are_trained_on(db, kind):
    odd = ["null", "1", '"k1"', "[]", "{}", '["k1"]', '{"": {"": ""}}', '{"k1": 1e400}', "-0.0"]
    odd += ['{"k1": 1e-400}', '{"k1": 1, "k1": 2}', '{"it\'s \\"\\\\": "\\ud83d\\ude00"}']
    odd += ['{"k1": "%s"}' % ("é" * 700), '{"k1": "NaN"}', '{"k1": "-"}', '{"k1": "-0"}']
    odd += ['{"x": "\\u0000"}', '{"\\u0000": 1}', '["\\u0000"]'] if kind == "json" else []
    create_mixed(db, kind, [f"$${own}$$" for own in odd], rows=3000)
    db.run("INSERT INTO t SELECT t.* FROM t, generate_series(1, 39) WHERE id < 0")
    db.run("SELECT code_train('t')")
    assert "doc ->> 'k1'" in model_columns(db, "t")
    for predicate in ["doc ->> 'k1' = 'v' AND a = 1", "upper(doc ->> 'k1') = 'V'"]:
        assert_near(db.connect().planned(predicate, "t"), 1500, 1.1)
    db.restore(db.dump("--clean"))
    assert_near(db.connect().planned("doc ->> 'k1' = 'v' AND a = 1", "t"), 1500, 1.1)


def test_keys_that_are_ids_get_no_columns(db):
    db.run(
        """CREATE TABLE t AS SELECT i % 2 AS a,
               jsonb_build_object('kind', i % 2, 'seen',
                   (SELECT jsonb_object_agg(md5(i || '.' || j), j) FROM generate_series(1, 20) j))
               || jsonb_build_object('u' || i, true) AS doc
           FROM generate_series(1, 5000) AS i"""
    )
    trainer = db.connect()
    assert trainer.value("SELECT size_bytes FROM code_train('t', max_size => '1MB')") <= 1 << 20
    assert peak_megabytes(trainer) < 150
    assert len(model_columns(db, "t")) < 10
    assert_scan(db, "t", "doc @> '{\"kind\": 1}' AND a = 1")
    assert db.planned("doc ? 'u77'", "t") <= 10
    assert db.planned("doc -> 'seen' ? md5('7.7')", "t") <= 10


@pytest.mark.parametrize(
    ("value", "predicate"),
    [
        ("jsonb_build_object('k', 1, 'pad', repeat('x', 270000 + i))", "doc ? 'k'"),
        (
            "(SELECT jsonb_object_agg('k' || j, i) FROM generate_series(100, 499) AS j)",
            "doc ? 'k499'",
        ),
        (
            "(SELECT jsonb_build_object('l', jsonb_agg(j), 'i', i) FROM generate_series(1, 99) j)",
            "doc @> '{\"l\": [99]}'",
        ),
        ("ARRAY(SELECT generate_series(1, 300)) || -i", "doc @> '{300}'"),
    ],
    ids=["bytes", "keys", "elements of a document", "elements of an array"],
)
def test_what_lies_past_the_limits_is_not_taken_for_absent(db, value, predicate):
    rows = 50 if "repeat" in value else 500
    db.run(
        f"CREATE TABLE t AS SELECT i, {value} AS doc FROM generate_series(1, {rows}) AS i",
        "ANALYZE t",
        "SELECT code_train('t')",
    )
    assert db.value("SELECT code_estimate('t', %s)", predicate) >= rows / 200


def create_lists(db, kind, element):
    """Every array has other bounds, so that no two are equal."""
    db.run(
        f"""CREATE TYPE mood AS ENUM ('a', 'b', 'c', 'd', 'e'); CREATE TYPE pair AS (n int, s text);
            CREATE DOMAIN positive AS int CHECK (VALUE > 0);
            CREATE TABLE t AS SELECT i % 5 AS a,
                array_fill(({element})::{kind}, ARRAY[1 + i % 3], ARRAY[i]) AS list
            FROM generate_series(1, 2000) AS i;
            ANALYZE t; SELECT code_train('t')"""
    )


@pytest.mark.parametrize(
    ("kind", "element", "sought"),
    [
        ("int2", "i % 5", "3"),
        ("int8", "i % 5 + 9007199254740992", "9007199254740995"),
        ("numeric", "(i % 5)::numeric(4, 2)", "3"),
        ("float8", "-(i % 5)::float8", "0"),
        ("varchar", "'v' || i % 5", "v3"),
        ("char(4)", "'v' || i % 5", "v3"),
        ("uuid", "md5((i % 5)::text)", "eccbc87e4b5ce2fe28308fd9f2a7baf3"),
        ("date", "date '2024-01-01' + i % 5", "2024-01-04"),
        ("interval", "i % 5 * interval '24 hours'", "3 days"),
        ("name", "'n' || i % 5", "n3"),
        ("mood", "(enum_range(NULL::mood))[i % 5 + 1]", "d"),
        ("positive", "i % 5 + 1", "3"),
        ("pair", "ROW(i % 5, 'x')", '"(3,x)"'),
        ("jsonb", "to_jsonb(i % 5)", "3"),
    ],
)
def test_elements_are_equal_as_their_type_says(db, kind, element, sought):
    create_lists(db, kind, element)
    assert db.count(f"list @> '{{{sought}}}'", "t") == 400
    assert_scan(db, "t", f"list @> '{{{sought}}}'")


def test_enum_elements_are_not_lost_in_a_dump(db):
    create_lists(db, "mood", "(enum_range(NULL::mood))[i % 5 + 1]")
    db.restore(db.dump("--clean"))
    db.run("ANALYZE t")
    assert_scan(db.connect(), "t", "list && '{d}'")


def test_odd_arrays_are_trained_on(db):
    db.run(
        """CREATE TABLE t AS SELECT i % 4 AS a, CASE i % 4
               WHEN 0 THEN ARRAY[[1, 2], [3, i + 9]] WHEN 1 THEN ARRAY[NULL, 4, i + 9]
               WHEN 2 THEN '[-5:-4]={5,5}' ELSE '{NULL}' END AS list,
               ARRAY[point(i, i)] AS points, '1 2'::int2vector AS vector
           FROM generate_series(1, 8000) AS i;
           INSERT INTO t SELECT 9, array_agg(i) FROM generate_series(10, 100000) AS i;
           ANALYZE t; SELECT code_train('t')"""
    )
    for predicate in ["list @> '{3}' AND a = 0", "4 = ANY (list) AND a = 1", "list <@ '{5}'"]:
        assert_scan(db, "t", predicate)
    assert_scan(db, "t", "cardinality(list) = 4")


def test_documents_in_another_encoding(db):
    db.run("CREATE DATABASE latin ENCODING 'LATIN1' TEMPLATE template0")
    latin = db.connect("latin")
    latin.run(
        """CREATE EXTENSION code;
           CREATE TABLE t AS SELECT i % 4 AS a, doc, doc::json AS raw,
                  ARRAY['é' || i % 4, i::text] AS l
           FROM generate_series(1, 8000) AS i,
                jsonb_build_object('id', i, 'clé', 'é' || i % 4, 'k', i % 4) AS doc;
           ANALYZE t; SELECT code_train('t')"""
    )
    assert "doc ->> 'clé'" in model_columns(latin, "t")
    for predicate in ["doc ->> 'clé' = 'é1'", "l @> '{é1}'"]:
        assert_scan(latin, "t", f"{predicate} AND a = 1")
    # Such text is not read as JSON, so nothing is claimed about it.
    query = "SELECT FROM t WHERE raw ->> 'k' = '1'"
    planned = latin.plan(query)["Plan Rows"]
    with latin.stock():
        assert planned == latin.plan(query)["Plan Rows"]


def test_partitions_whose_columns_lie_in_another_order(db):
    db.run(
        """CREATE TABLE t (id int, a int, doc jsonb) PARTITION BY RANGE (id);
           CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (4000);
           CREATE TABLE high (gone int, doc jsonb, a int, id int);
           ALTER TABLE high DROP gone; ALTER TABLE t ATTACH PARTITION high DEFAULT;
           INSERT INTO t SELECT i, i % 4, jsonb_build_object('id', i, 'a', i % 4, 'new', i >= 4000)
           FROM generate_series(0, 11999) AS i;
           ANALYZE t; SELECT code_train('t')"""
    )
    for table in ["t", "low", "high"]:
        assert_scan(db, table, "doc @> '{\"a\": 1}' AND a = 1")
        assert_scan(db, table, "doc ->> 'new' = 'true'")


def test_a_domain_over_jsonb(db):
    db.run("CREATE DOMAIN document AS jsonb")
    create_mixed(db, "document", [])
    db.run("ANALYZE t", "SELECT code_train('t')")
    for predicate in ["doc ->> 'k1' = 'v'", "doc ? 'k1'", """doc @> '{"k1": "v"}'"""]:
        assert_scan(db, "t", f"{predicate} AND a = 1")


def test_a_table_of_nothing_but_json(db):
    db.run(
        """CREATE TABLE t AS SELECT json_build_object('id', i, 'a', i % 4, 'b', i % 4) AS doc
           FROM generate_series(1, 4000) AS i; ANALYZE t; SELECT code_train('t')"""
    )
    assert_scan(db, "t", "doc ->> 'a' = '1' AND doc ->> 'b' = '1'")


def test_documents_follow_ddl_and_refreshes(db):
    create_mixed(db, "jsonb", [])
    db.run("ANALYZE t", "SELECT code_train('t')", "ALTER TABLE t RENAME doc TO body")
    assert "body ->> 'k1'" in model_columns(db, "t")
    assert_scan(db, "t", "body ? 'k1' AND a = 1")
    db.run("""UPDATE t SET body = body || '{"added": 1}' WHERE a = 1; ANALYZE t""")
    assert db.planned("body ? 'added'", "t") >= 30
    for mode in ["weights", "warm", "full"]:
        db.run(f"SELECT code_refresh('t', '{mode}')")
        assert_scan(db, "t", "body ? 'k1' AND a = 1")
    assert_scan(db, "t", "body ? 'added' AND a = 1")
    db.run("ALTER TABLE t ALTER body TYPE text")
    assert db.count("body::jsonb ? 'k1' AND a = 1", "t") == 3000
    db.run("ALTER TABLE t DROP body", "SELECT code_refresh('t')")
    assert model_columns(db, "t") == {"id", "a"}
