"""Seeded joins over linked tables: the models change no result, and improve sizes and plans."""

import math
import os
import random
from dataclasses import dataclass
from statistics import geometric_mean

import pytest

from client import q_error
from support import nodes
from work import STEADY, is_worse, settings, work

KEY_TYPES = {"int": "{}", "bigint": "{} * 3000000000", "text": "'k' || {}", "uuid": "md5({}::text)"}
TABLES = 5
COLUMNS = "n, tenant, id, p, q, a, b, owner"
METHODS = ["seqscan", "indexscan", "bitmapscan", "hashjoin", "mergejoin", "nestloop", "memoize"]
METHODS += ["material", "sort", "hashagg", "partitionwise_join", "partitionwise_aggregate"]
# Tests against a value that is no constant, but that planning may compute.
COMPUTED_TESTS = [
    "a < length(current_user) - 5",
    "b = extract(year FROM now())::int / 2000",
    "a = ANY (string_to_array('1,2,' || length(current_user), ',')::int[])",
    # So long that later allocations do not rebuild it by chance where it was freed.
    "a = ANY (array_fill(length(current_user) - 7, '{3000}'))",
    "p::text <> current_database() || 'x'",
]
SEEDS = range(int(os.environ.get("SEEDS", "8")))


class Generator:
    """Every table has a key, and two references `p` and `q` to itself or to earlier tables. A row
    has the `owner` of the row that its `p` leads to, and some rows' `q` leads back."""

    def __init__(self, seed):
        self.random = random.Random(seed)
        self.key_type = self.random.choice(list(KEY_TYPES))
        self.prefix = self.random.choice(["", "", "tenant, "])
        self.rows = [self.random.choice([1, 30, 200, 600, 3000]) for _ in range(TABLES)]
        self.repeated_test = None
        self.links = [(t, c, self.random.randint(0, t)) for t in range(TABLES) for c in "pq"]

    def key(self, number):
        return f"({KEY_TYPES[self.key_type].format(f'({number})')})::{self.key_type}"

    def reference(self, target):
        """Skewed, with NULLs and orphans."""
        uniform = f"(hashint4(i + {self.random.randrange(9999)}) & 1023) / 1024.0"
        keys = self.rows[target] * self.random.choice([1, 1, 1.3])
        key = self.key(f"1 + floor({keys} * ({uniform}) ^ {self.random.choice([1, 2])})::int")
        return f"CASE WHEN i % {self.random.choice([1, 4, 9, 9999, 9999, 9999])} > 0 THEN {key} END"

    def schema(self):
        kind, is_partitioned = self.key_type, []
        for t in range(TABLES):
            is_partitioned.append(self.random.random() < 0.3)
            yield f"""CREATE TABLE t{t} (n int, tenant int, id {kind}, p {kind}, q {kind}, a int,
                      b int, PRIMARY KEY ({self.prefix}id))
                      {"PARTITION BY HASH (id)" * is_partitioned[t]}"""
            for part in range(2 * is_partitioned[t]):
                bound = f"WITH (MODULUS 2, REMAINDER {part})"
                yield f"CREATE TABLE t{t}_{part} PARTITION OF t{t} FOR VALUES {bound}"
            references = ", ".join(self.reference(to) for own, _, to in self.links if own == t)
            yield f"""INSERT INTO t{t} SELECT i, i % 5 / 4, {self.key("i")}, {references},
                      i * 6 / {self.rows[t]}, nullif(i % 4, 3)
                      FROM generate_series(1, {self.rows[t]}) AS i"""
            yield f"CREATE INDEX ON t{t} ({self.prefix}p); CREATE INDEX ON t{t} (n)"
        yield from self.agreements()
        for t, column, to in self.links:
            columns = self.prefix + column
            if is_partitioned[t] or self.random.random() < 0.3:
                yield f"SELECT code_link('t{t}', '{{{columns}}}', 't{to}')"
            elif self.random.random() < 0.9:
                yield f"ALTER TABLE t{t} ADD FOREIGN KEY ({columns}) REFERENCES t{to} NOT VALID"
        yield "VACUUM ANALYZE " + ", ".join(f"t{t}" for t in range(TABLES))
        for t in self.random.sample(range(TABLES), self.random.choice([TABLES, TABLES - 1])):
            yield f"SELECT code_train('t{t}')"

    def agreements(self):
        for t, _, to in self.links[::2]:
            yield f"ALTER TABLE t{t} ADD owner int; UPDATE t{t} SET owner = n % 7 * (n % 3)"
            yield f"UPDATE t{t} x SET owner = y.owner FROM t{to} y WHERE y.id = x.p"
            if (to, "q", t) in self.links:
                yield f"""UPDATE t{to} y
                          SET q = (SELECT id FROM t{t} WHERE p = y.id ORDER BY n LIMIT 1)
                          WHERE n % 2 = 0"""

    def filter(self, alias):
        value = self.random.randint(0, 6)
        tests = [
            f"a = {value}",
            f"a < {value}",
            f"b <> {value}",
            "b IS NULL",
            "p IS NULL",
            "a = 99",
        ]
        tests += [f"tenant = {value % 2}", f"id = {self.key(value)}", f"p = {self.key(value)}"]
        return f"{alias}.{self.random.choice([*tests, f'n % 3 = {value % 3}'])}"

    def neighbour(self, tables, alias):
        """A table, and a condition that joins it as `alias` to one of `tables`."""
        near = self.random.randrange(len(tables))
        choices = [(c, to, "id") for t, c, to in self.links if t == tables[near]]
        choices += [("id", t, c) for t, c, to in self.links if to == tables[near]]
        choices += [
            (c, sibling, d)
            for t, c, to in self.links
            for sibling, d, shared in self.links
            if t == tables[near] and to == shared and self.rows[to] > 30
        ][:2]
        own, table, theirs = self.random.choice(choices)
        on = f"x{near}.{own} = {alias}.{theirs}"
        if self.prefix and self.random.random() < 0.9:
            on += f" AND x{near}.tenant = {alias}.tenant"
        other = f"x{self.random.randrange(len(tables))}"
        extras = [self.filter(alias), self.filter(other), f"{other}.a <= {alias}.a"]
        extras += [f"{other}.q = {alias}.q", f"({self.filter(alias)} OR {self.filter(other)})"]
        agreeing = [f"x{near}.owner = {alias}.owner", f"{other}.owner = {alias}.owner"]
        agreeing += [f"x{near}.owner {test} AND {alias}.owner {test}" for test in ("= 2", "< 5")]
        agreeing += [f"x{near}.q = {alias}.id" if own == "id" else f"x{near}.id = {alias}.q"]
        if self.random.random() < 0.25:
            on += f" AND {self.random.choice(agreeing)}"
        if self.random.random() < 0.4:
            on += f" AND {self.random.choice(extras)}"
        if self.repeated_test:
            on += f" AND {self.repeated_test.replace('JOINED', alias)}"
        return table, on

    def hash_only_test(self, table, alias):
        """Transaction IDs cannot be sorted, so only a hash table can make this subquery unique."""
        columns = self.random.sample("pqb", 2)
        equal = " AND ".join(f"y.{column} = x0.{column}" for column in columns)
        return f"""EXISTS (SELECT FROM t{table} y
                           WHERE {equal} AND y.a::text::xid = {alias}.a::text::xid)"""

    def subquery_test(self, tables):
        table, on = self.neighbour(tables, "y")
        last = f"x{len(tables) - 1}"
        tests = [
            f"EXISTS (SELECT FROM t{table} y WHERE {on})",
            f"NOT EXISTS (SELECT FROM t{table} y WHERE {on})",
            f"x0.p IN (SELECT id FROM t{table} y WHERE {self.filter('y')})",
            f"x0.p = (SELECT id FROM t{table} y WHERE n = 1)",
            self.hash_only_test(table, last),
            # From PostgreSQL 17 this is a lateral semi join. The next has a lateral join inside.
            f"{last}.a IN (SELECT a FROM t{table} y WHERE {on} ORDER BY n LIMIT 3)",
            f"""EXISTS (SELECT FROM t{table} y, LATERAL (SELECT FROM t{table} z
                        WHERE z.n <= y.n ORDER BY n LIMIT 2) AS earlier WHERE {on})""",
        ]
        return self.random.choice(tests)

    def join(self, chance_of_repeated_test=0.3):
        """A query's FROM and WHERE, and a list of columns that tell its rows apart."""
        # Some queries repeat a test in every join condition, of the first table or of the one that
        # the condition joins, whose alias takes the place of JOINED.
        test = f"{self.random.choice(['x0', 'x0', 'JOINED'])}.{self.random.choice(COMPUTED_TESTS)}"
        self.repeated_test = test if self.random.random() < chance_of_repeated_test else None
        mixed = ["", "", "", "LEFT", "LEFT", "RIGHT", "FULL"]
        kinds = self.random.choice([mixed, mixed, [""], ["LEFT"]])
        tables = [self.random.randrange(TABLES)]
        source, size = f"t{tables[0]} x0", self.rows[tables[0]]
        for n in range(1, self.random.randint(2, 5)):
            table, on = self.neighbour(tables, f"x{n}")
            kind = self.random.choice(kinds)
            scan = f"t{table}"
            # A join to anything but a key multiplies the rows.
            is_lookup = f"= x{n}.id" in on
            if self.random.random() < 0.2 or (size > 5000 and not is_lookup):
                scan = f"(SELECT * FROM {scan} s WHERE {self.filter('s')} AND n <= 8)"
            size *= 1 if is_lookup else self.rows[table] / 10 + 1
            source += f" {kind} JOIN {scan} x{n} ON {on}"
            tables.append(table)
        aliases = [f"x{n}" for n in range(len(tables))]
        where = [self.filter(self.random.choice(aliases)) for _ in range(self.random.randint(0, 2))]
        if self.random.random() < 0.5:
            where.append(self.subquery_test(tables))
        rest = f"FROM {source} WHERE {' AND '.join(where) or 'true'}"
        return rest, ", ".join(f"{alias}.n" for alias in aliases)

    def query(self):
        rest, numbers = self.join()
        return self.random.choice(
            [
                f"SELECT count(*), sum(hashtext(row({numbers})::text)) {rest}",
                f"SELECT {numbers} {rest} ORDER BY {numbers} LIMIT 7",
                f"SELECT x0.a, x1.b, count(*) {rest} GROUP BY 1, 2",
                f"SELECT DISTINCT x1.p {rest}",
                f"SELECT EXISTS (SELECT {rest})",
            ]
        )

    def level(self, table, depth):
        """A subquery with the columns of a table. Its rows depend on no plan."""
        source = self.level(table, depth - 1) if depth else f"t{table}"
        rows = f"FROM {source} s WHERE {self.random.choice(['true', self.filter('s')])}"
        other = f"SELECT {COLUMNS} FROM t{self.random.randrange(TABLES)} s WHERE {self.filter('s')}"
        key, bound = self.random.choice(["p", "q", "a", "id"]), self.random.randint(-1, 4)
        test = f"{self.random.choice(['<', '<=', '=', '>', '>=', '<>'])} {bound}"
        extremes = """min(n) AS n, max(tenant) AS tenant, p AS id, p, q, count(*)::int AS a,
                      max(b) AS b, min(owner) AS owner"""
        operation = self.random.choice(["UNION", "UNION ALL", "INTERSECT", "EXCEPT", "EXCEPT ALL"])
        keys = ", ".join(self.key(self.random.randint(0, 9)) for _ in range(3))
        shapes = [
            f"WITH w AS MATERIALIZED (SELECT * {rows}) SELECT * FROM w WHERE {self.filter('w')}",
            f"WITH w AS (SELECT * {rows}) SELECT * FROM w WHERE p IN (SELECT id FROM w)",
            f"SELECT DISTINCT ON ({key}) * {rows} ORDER BY {key}, {COLUMNS}",
            f"SELECT * {rows} ORDER BY {COLUMNS} LIMIT {max(0, 20 * bound)}",
            f"SELECT {extremes} {rows} GROUP BY p, q HAVING count(*) {test}",
            f"""SELECT {COLUMNS} FROM (SELECT *, rank() OVER (PARTITION BY {key} ORDER BY n)
                {rows}) r WHERE rank {test}""",
            f"SELECT * {rows} {operation} {other}",
            f"SELECT s.* FROM (SELECT * {rows}) s JOIN unnest(ARRAY[{keys}]) k ON k = s.p",
            f"""SELECT s.* FROM (SELECT * {rows}) s
                JOIN (VALUES (1), (NULL), ({bound})) v (k) ON k = a""",
            f"SELECT * FROM t{table} WHERE p = ANY (ARRAY(SELECT id {rows}))",
            f"""WITH RECURSIVE w AS (SELECT * {rows} UNION
                SELECT t.* FROM w JOIN t{table} t ON t.id = w.p) TABLE w""",
        ]
        return f"({self.random.choice(shapes)})"

    def nested_query(self):
        first = self.random.randrange(TABLES)
        table, on = self.neighbour([first], "x1")
        near, far = self.level(first, self.random.randint(0, 1)), self.level(table, 0)
        kind = self.random.choice(["", "", "LEFT", "FULL"])
        rest = f"FROM {near} x0 {kind} JOIN {self.random.choice([far, f't{table}'])} x1 ON {on}"
        return self.random.choice(
            [
                f"SELECT count(*), sum(x0.n), sum(x1.n) {rest} WHERE {self.filter('x0')}",
                f"SELECT x0.p, x1.a, count(*) {rest} GROUP BY 1, 2 HAVING count(*) > 1",
                f"SELECT x0.n, x1.n {rest} ORDER BY 1, 2 LIMIT 7",
                f"SELECT p FROM {near} x0 UNION SELECT id FROM {far} x1",
            ]
        )

    def settings(self):
        for method in METHODS:
            yield f"SET enable_{method} = {self.random.random() < 0.75}"
        yield f"SET geqo_threshold = {self.random.choice([2, 12, 12])}"
        yield f"SET join_collapse_limit = {self.random.choice([1, 8, 8])}"
        cost = self.random.choice([0] + [1000] * 9)
        yield f"SET parallel_setup_cost = {cost}; SET min_parallel_table_scan_size = 0"
        yield "SET jit = off"


def is_sound(node):
    """Only what is proven empty has no rows."""
    is_empty = any(each.get("One-Time Filter") == "false" for each in nodes(node))
    numbers = [node["Plan Rows"], node["Startup Cost"], node["Total Cost"]]
    return all(math.isfinite(n) and n >= 0 for n in numbers) and (numbers[0] > 0 or is_empty)


def create_tables(db, seed):
    generator = Generator(seed)
    db.run(*generator.schema())
    assert db.value("SELECT count(*) FROM code_links WHERE state = 'ready'") > 0
    return generator


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("draw", [Generator.query, Generator.nested_query], ids=["flat", "nested"])
def test_results_stay_the_same_under_any_settings(db, draw, seed):
    generator = create_tables(db, seed)
    for number in range(70):
        if number == 50:
            db.run(
                "UPDATE t1 SET a = a + 1 WHERE n % 12 = 0", "ANALYZE t1", "SELECT code_train('t0')"
            )
        query = draw(generator)
        db.run("; ".join(generator.settings()))
        with db.stock():
            expected = sorted(db.rows(query), key=repr)
        assert all(map(is_sound, nodes(db.plan(query)))), query
        assert sorted(db.rows(query), key=repr) == expected, query
    assert not db.warnings()


@pytest.mark.parametrize("seed", SEEDS)
def test_the_genetic_search_changes_no_size(db, seed):
    """Each of its trials frees its memory, with any value that was computed there."""
    generator = create_tables(db, seed)
    # Both searches then join in the same order, and each join is a search of its own.
    db.run("SET join_collapse_limit = 1")
    for _ in range(100):
        rest, numbers = generator.join(chance_of_repeated_test=0.9)
        query = f"SELECT {numbers} {rest}"
        expected = db.plan(query)["Plan Rows"]
        with settings(db, "geqo_threshold = 2"):
            assert db.plan(query)["Plan Rows"] == expected, query
    assert not db.warnings()


@pytest.mark.parametrize("seed", SEEDS)
def test_a_subquery_that_only_hashes_is_planned_in_little_memory(db, seed):
    """A side that outgrows its hash table can no longer be made unique by hashing."""
    generator = create_tables(db, seed)
    db.run("SET work_mem = '64kB'", "SET hash_mem_multiplier = 1")
    for _ in range(60):
        rest, numbers = generator.join()
        test = generator.hash_only_test(generator.random.randrange(TABLES), "x1")
        query = f"SELECT {numbers} {rest} AND {test}"
        assert all(map(is_sound, nodes(db.plan(query)))), query
    assert not db.warnings()


@dataclass
class Outcome:
    error: float
    work: float


def outcome(db, query, true_rows):
    return Outcome(q_error(db.plan(query)["Plan Rows"], true_rows), work(db, query)[0])


def test_sizes_and_plans_are_better_on_the_whole(db):
    """Over all schemas together, since on a few tiny tables a guess can be lucky."""
    db.run(f"SET {STEADY}")
    ours, theirs, worse = [], [], []
    for seed in SEEDS:
        generator = create_tables(db, seed)
        for _ in range(40):
            rest, numbers = generator.join()
            query = f"SELECT {numbers} {rest}"
            with db.stock():
                true_rows = db.value(f"SELECT count(*) {rest}")
                theirs.append(outcome(db, query, true_rows))
            ours.append(outcome(db, query, true_rows))
            if is_worse(ours[-1].work, theirs[-1].work):
                worse.append(f"seed {seed}: {query} -- {theirs[-1].work} to {ours[-1].work}")
        db.run(f"DROP TABLE {', '.join(f't{t}' for t in range(TABLES))}")
    assert geometric_mean(o.error for o in ours) < geometric_mean(o.error for o in theirs)
    assert geometric_mean(o.work for o in ours) < geometric_mean(o.work for o in theirs)
    assert len(worse) <= len(ours) / 100, "\n".join(worse)
