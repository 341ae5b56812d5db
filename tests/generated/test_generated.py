"""Seeded schemas, data and queries: a model changes no result, and is exact where it says so."""

import os
import random

import pytest

from support import nodes

# For each type, its values from an integer.
TYPES = {
    "int": "{}",
    "int2": "{} - 5",
    "int8": "{} * 3000000000",
    "numeric": "{} / 4.0",
    "float8": "CASE {0} WHEN 7 THEN 'NaN' ELSE {0} / 2.0 END",
    "bool": "{} % 2 = 0",
    "text": "chr(65 + {0} % 3 * 16) || {0}",
    "varchar": "'v' || {}",
    "char(4)": "'c' || {}",
    "citext": "'Ci' || {}",
    "shade": "(enum_range(NULL::shade))[{} % 3 + 1]",
    "date": "date '2024-01-01' + {}",
    "timestamp": "timestamp '2024-01-01' + {} * interval '7 hours'",
    "uuid": "md5(({})::text)",
    "tsvector": "to_tsvector('simple', 'w' || {0} % 4 || ' w' || {0} || ' v' || {0} % 3)"
    " || CASE {0} % 5 WHEN 0 THEN 'w1:1A' WHEN 1 THEN 'v2' ELSE '' END::tsvector",
    "int4range": "int4range(nullif({0} % 7, 0), nullif({0} % 7 + {0} % 3, 4))",
    "numrange": "numrange(nullif({0} / 2, 1), nullif({0}, 5),"
    " (ARRAY['[]', '(]', '()'])[{0} % 3 + 1])",
}
ELEMENT_TYPES = {"int4range": "int", "numrange": "numeric"}
OTHER_TYPES = {"int": ["int8", "numeric", "float8"], "int2": ["int"], "varchar": ["text"]}
OTHER_TYPES |= {"date": ["timestamp", "timestamptz"], "timestamp": ["date"]}
SHAPES = [
    "SELECT id FROM t WHERE {0}",
    "SELECT min(id), max(c0::text), count(*) FROM t WHERE {0}",
    "SELECT max(id) FROM t WHERE {0}",
    "SELECT id FROM t WHERE {0} ORDER BY id DESC LIMIT 5",
    "SELECT x.id FROM (SELECT * FROM t WHERE {0}) x JOIN (SELECT * FROM t WHERE {1}) y USING (id)",
    "SELECT x.id, y.id FROM (SELECT * FROM t WHERE {0}) x"
    " LEFT JOIN (SELECT * FROM t WHERE {1}) y ON y.id = x.id + 1",
    "SELECT id FROM t WHERE ({0}) AND id IN (SELECT id + 1 FROM t WHERE {1})",
    "SELECT id FROM t x WHERE ({0}) AND NOT EXISTS (SELECT FROM t WHERE id = x.id AND ({1}))",
    "SELECT * FROM (VALUES (3), (900)) v (n),"
    " LATERAL (SELECT id FROM t WHERE id > n AND ({0}) ORDER BY id LIMIT 2) l",
    "WITH w AS MATERIALIZED (SELECT * FROM t WHERE {0}) SELECT id FROM w WHERE {1}",
    "SELECT id FROM (TABLE t UNION ALL TABLE v) u WHERE {0}",
    "UPDATE t SET id = id WHERE {0} RETURNING id",
    "DELETE FROM t WHERE {0} RETURNING id",
]


class Generator:
    def __init__(self, seed):
        self.random = random.Random(seed)
        # The first two columns are hashed, by a partitioning and an index.
        kinds = self.random.choices([kind for kind in TYPES if kind != "tsvector"], k=2)
        kinds += self.random.choices(list(TYPES), k=self.random.randint(0, 4))
        self.columns = [(f"c{n}", k, self.random.choice([2, 9, 60])) for n, k in enumerate(kinds)]

    def schema(self):
        columns = ", ".join(f"{name} {kind}" for name, kind, _ in self.columns)
        layout = self.random.choice(["plain", "plain", "partitioned", "inherited"])
        yield "CREATE EXTENSION citext; CREATE TYPE shade AS ENUM ('red', 'green', 'blue')"
        if layout == "partitioned":
            yield f"""CREATE TABLE t (id int, {columns}) PARTITION BY RANGE (id);
                CREATE TABLE t0 PARTITION OF t FOR VALUES FROM (0) TO (500);
                CREATE TABLE t1 PARTITION OF t DEFAULT PARTITION BY HASH (c0);
                CREATE TABLE t10 PARTITION OF t1 FOR VALUES WITH (MODULUS 2, REMAINDER 0);
                CREATE TABLE t11 PARTITION OF t1 FOR VALUES WITH (MODULUS 2, REMAINDER 1)"""
        else:
            yield f"CREATE TABLE t (id int, {columns})"
        values = ", ".join(map(self.data, self.columns))
        yield f"INSERT INTO t SELECT i, {values} FROM generate_series(1, 1500) AS i"
        if layout == "inherited":
            yield "CREATE TABLE t0 () INHERITS (t); INSERT INTO t0 SELECT * FROM t WHERE id < 300"
        yield "CREATE VIEW v AS TABLE t; CREATE INDEX ON t (id)"
        for _ in range(3):
            names = ", ".join(name for name, _, _ in self.random.sample(self.columns, 2))
            where = self.random.choice(["", "WHERE c0 IS NOT NULL", "WHERE id < 700"])
            yield f"CREATE INDEX ON t ({names}) {where}"
        yield "CREATE INDEX ON t USING hash (c1); CREATE INDEX ON t USING brin (id)"
        if self.random.random() < 0.5:
            yield "CREATE STATISTICS pair ON c0, c1 FROM t"
        yield "VACUUM ANALYZE"

    def data(self, column):
        _, kind, domain = column
        number = (
            f"((i / {self.random.choice([1, 1, 3, 40])} + abs(hashint4(i)) % 3 / 2) % {domain})"
        )
        nulls = self.random.choice([5, 11, 10000])
        return f"CASE WHEN i % {nulls} > 0 THEN ({TYPES[kind].format(number)})::{kind} END"

    def constant(self, kind, domain):
        if self.random.random() < 0.04:
            return f"NULL::{kind}"
        value = f"({TYPES[kind].format(f'({self.random.randint(0, domain + 1)})')})::{kind}"
        if kind in OTHER_TYPES and self.random.random() < 0.3:
            value = f"{value}::{self.random.choice(OTHER_TYPES[kind])}"
        if self.random.random() < 0.1:
            value = f"CASE WHEN now() > '2000-01-01' THEN {value} END"
        return value

    def clause(self):
        name, kind, domain = self.random.choice([*self.columns, ("id", "int", 1500)])
        a, b, c = (self.constant(kind, domain) for _ in range(3))
        operator = self.random.choice(["=", "=", "<>", "<", "<=", ">", ">="])
        negation = self.random.choice(["", "NOT "])
        digit = self.random.randint(0, 9)
        forms = [
            f"{name} {operator} {a}",
            f"{name} {operator} {a}",
            f"{a} {operator} {name}",
            f"{name} {negation}BETWEEN {a} AND {b}",
            f"{name} {negation}IN ({a}, {b}, {c})",
            f"{name} {operator} {self.random.choice(['ANY', 'ALL'])} (ARRAY[{a}, {b}])",
            f"{name} IS {negation}NULL",
            f"{name} IS {negation}DISTINCT FROM {a}",
            f"{name}::text {negation}LIKE '%{digit}%'",
            f"upper({name}::text) ~ '{digit}$'",
            f"{name}::text COLLATE \"POSIX\" {operator} 'a{digit}'",
            f"id % 3 = {digit % 3}",
            self.row_comparison(),
            self.row_comparison(),
        ]
        if kind == "bool":
            forms += [f"{negation}{name}"] * 4
        if kind == "tsvector":
            query = f"'{self.text_query()}'::tsquery"
            forms += [f"{name} @@ {query}", f"{query} @@ {name}"] * 8
        if kind in ELEMENT_TYPES:
            element = f"{digit}::{ELEMENT_TYPES[kind]}"
            relation = self.random.choice(["@>", "<@", "&&"])
            forms += [f"{name} {relation} {a}", f"{a} {relation} {name}"] * 6
            forms += [f"{name} @> {element}", f"{element} <@ {name}"] * 2
        return self.random.choice(forms)

    def text_query(self, depth=2):
        if depth == 0 or self.random.random() < 0.3:
            word = self.random.choice(["w0", "w1", "w2", "w7", "w41", "v1", "v2", "absent"])
            return word + self.random.choice(["", "", "", "", ":*", ":A", ":CD"])
        a, b = self.text_query(depth - 1), self.text_query(depth - 1)
        operator = self.random.choice(["&", "&", "|", "|", "<->", "<2>"])
        return f"{self.random.choice(['', '', '!'])}({a} {operator} {b})"

    def row_comparison(self):
        fields = self.random.sample([*self.columns, ("id", "int", 1500)], self.random.randint(2, 3))
        sides = [
            ", ".join(name for name, _, _ in fields),
            ", ".join(self.constant(kind, domain) for _, kind, domain in fields),
        ]
        self.random.shuffle(sides)
        return f"({sides[0]}) {self.random.choice(['<', '<=', '>', '>='])} ({sides[1]})"

    def predicate(self, depth=2):
        if depth == 0 or self.random.random() < 0.2:
            return self.clause()
        a, b = self.predicate(depth - 1), self.predicate(depth - 1)
        test = self.random.choice(["TRUE", "NOT TRUE", "FALSE", "NOT FALSE", "UNKNOWN"])
        forms = [f"({a}) AND ({b})"] * 5 + [f"({a}) OR ({b})"] * 2
        return self.random.choice([*forms, f"NOT ({a})", f"({a}) IS {test}"])

    def settings(self):
        for method in ["seqscan", "indexscan", "bitmapscan", "hashjoin", "nestloop"]:
            yield f"SET enable_{method} = {self.random.random() < 0.75}"
        cost = self.random.choice([0, 1000, 1000, 1000])
        yield f"SET parallel_setup_cost = {cost}; SET min_parallel_table_scan_size = 0"
        yield "SET jit = off"


def result(db, query):
    with db.connection.transaction(force_rollback=True):
        return sorted(db.rows(query), key=repr)


def estimates(db, query):
    return [(node["Node Type"], node["Plan Rows"]) for node in nodes(db.plan(query))]


@pytest.mark.parametrize("seed", range(int(os.environ.get("SEEDS", "12"))))
def test_generated(db, seed):
    generator = Generator(seed)
    db.run(*generator.schema(), "SELECT code_train('t')")

    exact = 0
    for _ in range(150):
        predicate = generator.predicate()
        notes = db.rows("SELECT note FROM code_explain('t', %s)", predicate)
        if not any("left to" in note for (note,) in notes):
            estimate = db.value("SELECT code_estimate('t', %s)", predicate)
            assert estimate == pytest.approx(db.count(predicate, "t"), abs=0.01), predicate
            exact += 1
    assert exact > 75

    for number in range(80):
        if number == 50:
            db.run("INSERT INTO t SELECT * FROM t WHERE id % 12 = 0", "ANALYZE t")
        query = generator.random.choice(SHAPES).format(generator.predicate(), generator.predicate())
        db.run(*generator.settings())
        with db.stock():
            expected = result(db, query)
        assert result(db, query) == expected, query

    db.run("UPDATE t SET id = id", "ANALYZE t")
    assert db.rows("SELECT state, drifted_columns FROM code_models") == [("ready", [])]

    # A model that steps aside leaves no trace in the plan, other than a hedge.
    db.run("SET code.enable_hedging = off")
    emptied = ", ".join(
        f"{name} = CASE WHEN hashint4(id + {n}) % 3 = 0 THEN {name} END"
        for n, (name, _, _) in enumerate(generator.columns)
    )
    moved = "id = CASE WHEN id < 500 THEN id / 3 ELSE id + 1000 END"
    # A row that has moved to another partition is new there, and so known, until it is updated.
    db.run(f"UPDATE t SET {moved}, {emptied}", "UPDATE t SET id = id", "ANALYZE t")
    assert db.model("state", "t") == "stale"
    for _ in range(20):
        query = generator.random.choice(SHAPES).format(generator.predicate(), generator.predicate())
        with db.stock():
            expected = estimates(db, query)
        assert estimates(db, query) == expected, query


@pytest.mark.parametrize("seed", range(int(os.environ.get("SEEDS", "4"))))
def test_generated_parts(db, seed):
    """Vectors and ranges that are too many to store, and are known only by their parts."""
    generator = Generator(seed)
    generator.columns = [("c0", "tsvector", 9), ("c1", "int4range", 60), ("c2", "numrange", 60)]
    words, integers, numbers = map(generator.data, generator.columns)
    db.run(
        f"""CREATE TABLE t AS
            SELECT i AS id, {words} || ('u' || i || ':99')::tsvector AS c0,
                   CASE WHEN i % 9 < 4 THEN {integers} ELSE int4range(i + 99, i + 199) END AS c1,
                   CASE WHEN i % 9 > 4 THEN {numbers} ELSE numrange(-2 * i, -i) END AS c2
            FROM generate_series(1, 9000) AS i""",
        "CREATE VIEW v AS TABLE t; CREATE INDEX ON t (id); CREATE INDEX ON t USING gin (c0)",
        "CREATE INDEX ON t USING gist (c1); CREATE INDEX ON t USING spgist (c2)",
        "ANALYZE t",
        "SELECT code_train('t')",
    )
    estimated = 0
    for _ in range(120):
        clause = generator.clause()
        notes = " ".join(n for (n,) in db.rows("SELECT note FROM code_explain('t', %s)", clause))
        if "left to" in notes or not any(sign in clause for sign in ["@", "&&"]):
            continue
        outcomes = [clause, f"NOT ({clause})", f"({clause}) IS UNKNOWN"]
        rows = [db.value("SELECT code_estimate('t', %s)", outcome) for outcome in outcomes]
        assert sum(rows) == pytest.approx(9000, rel=0.01), clause
        if "independent" not in notes and "<->" not in clause:
            assert rows[0] == pytest.approx(db.count(clause, "t"), rel=0.2, abs=5), clause
        estimated += 1
    assert estimated > 25

    for _ in range(20):
        query = generator.random.choice(SHAPES).format(generator.predicate(), generator.predicate())
        db.run(*generator.settings())
        with db.stock():
            expected = result(db, query)
        assert result(db, query) == expected, query
