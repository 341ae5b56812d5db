"""Planning reaches no procedural function, writes nothing, and takes little memory."""

import pytest

from support.estimates import assert_scan, peak_megabytes

NOTED = """
    CREATE FUNCTION note(anyelement) RETURNS boolean IMMUTABLE LANGUAGE plpgsql
        AS $$ BEGIN RAISE NOTICE 'called'; RETURN true; END $$;
    CREATE DOMAIN noted AS int CHECK (note(VALUE));
    CREATE TYPE noted_row AS (n noted);
    CREATE TYPE noted_range AS RANGE (subtype = noted);
    CREATE TYPE shade AS ENUM ('red', 'blue');
    CREATE FUNCTION as_json(shade) RETURNS json IMMUTABLE LANGUAGE plpgsql
        AS $$ BEGIN PERFORM public.note($1); RETURN '1'; END $$;
    CREATE CAST (shade AS json) WITH FUNCTION as_json;
    CREATE TYPE pair AS (n int);
    CREATE FUNCTION compare(a pair, b pair) RETURNS int IMMUTABLE STRICT LANGUAGE plpgsql
        AS $$ BEGIN PERFORM public.note(a); RETURN btint4cmp(a.n, b.n); END $$;
    CREATE FUNCTION same(a pair, b pair) RETURNS boolean IMMUTABLE STRICT LANGUAGE plpgsql
        AS $$ BEGIN RETURN public.compare(a, b) = 0; END $$;
    CREATE OPERATOR = (FUNCTION = same, LEFTARG = pair, RIGHTARG = pair);
    CREATE OPERATOR CLASS pair_ops DEFAULT FOR TYPE pair USING btree
        AS OPERATOR 3 =, FUNCTION 1 compare(pair, pair);
    CREATE TABLE t AS SELECT i % 7 AS k, '{' || i % 5 || '}' AS list, '(' || i % 5 || ')' AS fields,
        '[1,' || 2 + i % 5 || ')' AS bounds, ARRAY[i % 5] AS numbers, 'red'::shade AS shade,
        ROW(i % 5)::pair AS pair, ARRAY[ROW(i % 5)::pair] AS pairs
    FROM generate_series(1, 500) AS i"""


def test_no_route_leads_to_a_procedural_function(db):
    db.run(NOTED, "SELECT code_train('t', expressions => $${\"k = ANY ('{1}'::noted[])\"}$$)")
    for predicate in [
        "k + 1 = 2",
        "cardinality(list::noted[]) = 1",
        "cardinality(numbers::noted[]) = 1",
        "(fields::noted_row)::text = '(1)'",
        "isempty(bounds::noted_range)",
        "k::noted = 1",
        "(k = cardinality(current_setting('app.list')::noted[])) IS UNKNOWN",
        "to_json(shade)::text = '1'",
        "pair = ROW(1)::pair",
        "pairs @> ARRAY[ROW(1)::pair]",
        "pairs = ARRAY[ROW(1)::pair]",
    ]:
        for query in [f"SELECT FROM t WHERE {predicate}", f"SELECT DISTINCT {predicate} FROM t"]:
            with db.connect() as new:
                new.run("SET app.list = '{1}'")
                new.plan(query)
                assert not new.notices, query


def test_a_stored_expression_is_not_simplified_with_its_owners_functions(db):
    db.run(
        NOTED,
        """CREATE FUNCTION third(int) RETURNS int IMMUTABLE LANGUAGE plpgsql
           AS 'BEGIN RETURN $1 % 3; END'""",
        "SELECT code_train('t', '{k}', expressions => '{third(k)}')",
    )
    assert_scan(db, "t", "third(k) = 1")
    db.run("""CREATE OR REPLACE FUNCTION third(int) RETURNS int IMMUTABLE LANGUAGE sql
              AS 'SELECT $1 + public.note(1)::int'""")
    new = db.connect()
    new.planned("k + 1 = 2", "t")
    assert not new.notices


def test_planning_assigns_no_transaction_id(db):
    db.create_twins()
    db.run("BEGIN")
    db.planned("(a = txid_current()) IS UNKNOWN")
    assert db.value("SELECT txid_current_if_assigned()") is None
    db.run("ROLLBACK")


def nested(call, depth):
    expression = "word"
    for _ in range(depth):
        expression = call.format(expression)
    return expression


@pytest.mark.parametrize(
    "operand",
    [
        "rpad('a', n)",
        "repeat(word, n)",
        "array_fill(1, ARRAY[n / 4])::text",
        "n::bit(80000000)::text",
        nested("replace({}, 'a', 'aaaaaaaaaaaaaaaa')", 7),
        nested("quote_literal({})", 28),
        nested("to_jsonb({})::text", 28),
        nested("encode({}::bytea, 'hex')", 28),
        f"id::text || '{'x' * 500_000}'",
    ],
    ids=lambda operand: operand[:12],
)
def test_a_function_that_enlarges_a_value_takes_little_memory(db, operand):
    db.run(
        """CREATE TABLE w AS SELECT i AS id, 'a' || i % 3 AS word,
               CASE WHEN i = 5 THEN 200000000 ELSE i % 20 END AS n
           FROM generate_series(1, 5000) AS i""",
        "ANALYZE w",
        "SELECT code_train('w')",
    )
    new = db.connect()
    new.planned("id > 10", "w")
    before = peak_megabytes(new)
    new.planned(f"id > 10 AND {operand} = 'a'", "w")
    assert peak_megabytes(new) - before < 20


def test_ordinary_functions_are_still_computed(db):
    db.run(
        """CREATE TABLE people AS SELECT i % 40 AS k, ' Name' || i % 40 || '@example.org' AS mail,
               date '2020-01-01' + i % 40 AS born, i % 40 / 8.0 AS score
           FROM generate_series(1, 8000) AS i""",
        "SELECT code_train('people')",
    )
    for predicate in [
        "lower(btrim(split_part(mail, '@', 1))) = 'name7'",
        "substring(upper(mail) FROM 2 FOR 6) = 'NAME7@'",
        "to_char(born, 'MM-DD') = '01-08'",
        "round(score * 8) = 7",
        "nullif(k, 3)::text || 'x' = '7x'",
    ]:
        assert_scan(db, "people", f"k = 7 AND {predicate}")
