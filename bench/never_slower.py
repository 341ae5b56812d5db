"""Generated schemas and queries: the work of each plan, with the models and without."""

import random
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field

from client import Client
from work import STEADY, is_worse, settings, work

SCHEMA = "never_slower"
LABELS = 5
CHILDREN_PER_PARENT = 10
JOINED = "child JOIN parent ON parent.id = child.parent_id"


@dataclass
class WorseQuery:
    text: str
    postgres_work: float
    code_work: float

    @property
    def factor(self) -> float:
        return self.code_work / self.postgres_work

    def __str__(self) -> str:
        return f"{self.text} -- {self.postgres_work:.0f} to {self.code_work:.0f}"


@dataclass
class Counts:
    better: int = 0
    worse: int = 0
    total: int = 0
    postgres_work: float = 0
    code_work: float = 0
    worse_queries: list[WorseQuery] = field(default_factory=list)


class Generator(ABC):
    """A parent and a child table. Both have an id, a time, and labels c0, c1, ..."""

    def __init__(self, seed: int, rows: int) -> None:
        self.random = random.Random(seed)
        self.rows = {"parent": rows // CHILDREN_PER_PARENT, "child": rows}
        # The columns of each index on labels, by table.
        self.indexes: dict[str, list[list[str]]] = {"parent": [], "child": []}

    def uniform(self) -> str:
        """A number from 0 to 1 for row i. Unlike random(), it is the same on every version."""
        return (
            f"((hashint4extended(i, {self.random.getrandbits(30)}) & 1048575) / 1048576.0::float8)"
        )

    def label(self, number: int, rows: int) -> str:
        values = self.random.choice([4, 12, 50, 300])
        skewed = f"floor({values} * {self.uniform()} ^ {self.random.choice([1, 3, 6])})::int"
        age, edge = f"(i::float8 / {rows})", self.random.choice([0.005, 0.02, 0.1])
        forms = [
            skewed,
            # Each value has its era.
            f"floor({values} * ({age} + {self.uniform()} / 20))::int",
            # A backlog at the end, or a value that was retired early.
            f"CASE WHEN {age} > {1 - edge} THEN -1 ELSE {skewed} END",
            f"CASE WHEN {age} < {edge} THEN -1 ELSE {skewed} END",
        ]
        if number > 0:
            other = f"c{self.random.randrange(number)}"
            forms += [f"CASE WHEN {self.uniform()} < 0.95 THEN {other} / 2 ELSE {skewed} END"] * 2
        return self.random.choice(forms)

    def parent_id(self) -> str:
        heavy = f"{self.uniform()} ^ {self.random.choice([1, 3])}"
        recent = f"(i - 1.0) / {self.rows['child']} * (1 - {self.uniform()} / 10)"
        return f"1 + floor({self.rows['parent']} * ({self.random.choice([heavy, recent])}))::int"

    def table(self, name: str) -> Iterator[str]:
        rows = self.rows[name]
        lag = self.random.choice([0, 0.01, 0.3])
        columns = ["i AS id", f"(i + {lag * rows} * {self.uniform()})::int AS at"]
        if name == "child":
            columns.append(f"{self.parent_id()} AS parent_id")
        labels = "".join(
            f", LATERAL (SELECT {self.label(n, rows)} AS c{n}) AS l{n}" for n in range(LABELS)
        )
        columns += [f"c{n}" for n in range(LABELS)]
        yield f"""CREATE TABLE {name} WITH (autovacuum_enabled = off) AS
                  SELECT {", ".join(columns)} FROM generate_series(1, {rows}) AS i {labels}"""
        yield f"ALTER TABLE {name} ADD PRIMARY KEY (id); CREATE INDEX ON {name} (at)"
        for n in self.random.sample(range(LABELS), 4):
            second = self.random.choice([[], [], [], ["at"], [f"c{(n + 1) % LABELS}"]])
            self.indexes[name].append([f"c{n}", *second])
            yield f"CREATE INDEX ON {name} ({', '.join(self.indexes[name][-1])})"

    def foreign_key(self) -> Iterator[str]:
        yield "ALTER TABLE child ADD FOREIGN KEY (parent_id) REFERENCES parent"
        yield "CREATE INDEX ON child (parent_id)"

    def schema(self) -> Iterator[str]:
        yield from self.table("parent")
        yield from self.table("child")
        yield from self.foreign_key()
        yield "VACUUM ANALYZE parent, child"
        yield "SELECT code_train('parent'), code_train('child')"

    def filter(self, client: Client, table: str) -> str:
        """Mostly one row's values, often from an end of the table. A few come from other rows."""

        def some_row() -> tuple[int, ...]:
            share = self.random.random() * self.random.choice([1, 1, 0.02])
            share = self.random.choice([share, 1 - share])
            labels = ", ".join(f"c{n}" for n in range(LABELS))
            row = 1 + int(share * (self.rows[table] - 1))
            return client.rows(f"SELECT {labels} FROM {table} WHERE id = {row}")[0]

        row, clauses = some_row(), []
        for n in self.random.sample(range(LABELS), self.random.choice([1, 1, 2, 2, 3])):
            value = (some_row() if self.random.random() < 0.15 else row)[n]
            tests = [f"= {value}"] * 5 + [f"IN ({value}, {value + 1})", f">= {value}"]
            clauses.append(f"{table}.c{n} {self.random.choice(tests)}")
        return " AND ".join(clauses)

    def sort_key(self, table: str) -> list[str]:
        """Two or three columns. An index gives the order of the first, and maybe of more."""
        leading = self.random.choice([*self.indexes[table], ["at"]])
        others = [f"c{n}" for n in range(LABELS) if f"c{n}" not in leading]
        return leading + self.random.sample(others, self.random.randint(2, 3) - len(leading))

    def limit(self) -> str:
        return f"LIMIT {self.random.choice([1, 10, 100])}"

    @abstractmethod
    def query(self, client: Client) -> str:
        """Draws one. It may read the tables for its constants."""


class FirstPages(Generator):
    """Queries that can stop early."""

    def query(self, client: Client) -> str:
        child, parent = self.filter(client, "child"), self.filter(client, "parent")
        column = self.random.choice(["id", "at"])
        order = f"{column} {self.random.choice(['ASC', 'DESC'])}"
        limit = f"LIMIT {self.random.choice([1, 10, 20, 100])}"
        page = f"SELECT * FROM child WHERE {child} ORDER BY {order}"
        return self.random.choice(
            [
                f"{page} {limit}",
                f"{page} {limit}",
                f"{page} {limit} OFFSET {self.random.choice([20, 200])}",
                f"{page}, c0 {limit}",
                f"{page} {limit} FOR UPDATE SKIP LOCKED",
                f"SELECT {self.random.choice(['min', 'max'])}({column}) FROM child WHERE {child}",
                f"SELECT EXISTS (SELECT FROM child WHERE {child})",
                f"SELECT * FROM child WHERE {child} {limit}",
                f"SELECT * FROM {JOINED} WHERE {parent} ORDER BY child.{order} {limit}",
                f"SELECT * FROM {JOINED} WHERE {parent} AND {child} ORDER BY child.{order} {limit}",
                f"""SELECT * FROM parent WHERE id IN (SELECT parent_id FROM child WHERE {child})
                    ORDER BY {order} {limit}""",
                f"""SELECT * FROM (SELECT id FROM parent WHERE {parent} ORDER BY id LIMIT 5) AS p,
                    LATERAL (SELECT * FROM child WHERE parent_id = p.id
                             ORDER BY {order} LIMIT 3) AS latest""",
            ]
        )


class Groupings(Generator):
    """All the groups of some rows, or their first page in the order of an index."""

    def query(self, client: Client) -> str:
        keys = ", ".join(f"child.{column}" for column in self.sort_key("child"))
        rows = self.random.choice(
            [
                "child",
                "child",
                f"child WHERE {self.filter(client, 'child')}",
                f"{JOINED} WHERE {self.filter(client, 'parent')}",
            ]
        )
        groups = self.random.choice(
            [
                f"SELECT {keys}, count(*) FROM {rows} GROUP BY {keys}",
                f"SELECT {keys}, max(child.id) FROM {rows} GROUP BY {keys} HAVING count(*) > 1",
                f"SELECT DISTINCT {keys} FROM {rows}",
                f"SELECT DISTINCT ON ({keys}) child.id FROM {rows}",
            ]
        )
        page = f"{groups} ORDER BY {keys} {self.limit()}"
        return self.random.choice([groups, f"{groups} {self.limit()}", page, page])


class Subqueries(Generator):
    """Rows that are tested against their children or siblings, through an index."""

    def __init__(self, seed: int, rows: int) -> None:
        super().__init__(seed, rows)
        # For each label, a value whose rows belong to only 20 parents, so that their probes repeat.
        self.local_values = [self.random.randint(1, 9) for _ in range(LABELS)]

    def parent_id(self) -> str:
        cases = " ".join(
            f"WHEN c{n} = {value} THEN 1 + {20 * n} + i % 20"
            for n, value in enumerate(self.local_values)
        )
        return f"CASE {cases} ELSE {super().parent_id()} END"

    def filter(self, client: Client, table: str) -> str:
        if table == "child" and self.random.random() < 0.3:
            n = self.random.randrange(LABELS)
            return f"child.c{n} = {self.local_values[n]}"
        return super().filter(client, table)

    def query(self, client: Client) -> str:
        table, key = self.random.choice([("parent", "id")] + [("child", "parent_id")] * 3)
        wanted = self.random.choice(["true", "true", self.filter(client, "child")])
        related = f"""FROM (SELECT * FROM child WHERE {wanted}) AS related
                      WHERE related.parent_id = {table}.{key}"""
        label = f"c{self.random.randrange(LABELS)}"
        rows = f"SELECT * FROM {table} WHERE {self.filter(client, table)}"
        page = self.random.choice(["", "", f"ORDER BY id {self.limit()}"])
        return self.random.choice(
            [
                f"{rows} AND EXISTS (SELECT {related}) {page}",
                f"{rows} AND EXISTS (SELECT {related}) {page}",
                f"{rows} AND EXISTS (SELECT {related} AND related.at > {table}.at) {page}",
                f"{rows} AND NOT EXISTS (SELECT {related}) {page}",
                f"{rows} AND {label} IN (SELECT {label} {related}) {page}",
                f"{rows} AND {label} IN (SELECT {label} {related} ORDER BY id LIMIT 3) {page}",
            ]
        )


class RowRanges(Generator):
    """The page after some row, or the slice between two, as row comparisons ask for them."""

    def foreign_key(self) -> Iterator[str]:
        """Of two columns, so that a row comparison and a join can bound the same index scan."""
        size = self.random.choice([100, 500])
        for table, key in [("parent", "id"), ("child", "parent_id")]:
            yield f"ALTER TABLE {table} ADD shard int GENERATED ALWAYS AS ({key} / {size}) STORED"
        yield "ALTER TABLE parent ADD UNIQUE (shard, id)"
        yield "ALTER TABLE child ADD FOREIGN KEY (shard, parent_id) REFERENCES parent (shard, id)"
        yield "CREATE INDEX ON child (shard, parent_id, id)"

    def query(self, client: Client) -> str:
        table = self.random.choice(["parent", "child", "child"])
        joined_on = ["shard", "id" if table == "parent" else "parent_id"]
        columns = self.random.choice([joined_on, joined_on, [*self.sort_key(table)[:2], "id"]])
        keys = ", ".join(f"{table}.{column}" for column in columns)

        def row_at(position: int) -> tuple[int, ...]:
            query = f"SELECT {keys} FROM {table} ORDER BY {keys} OFFSET {position} LIMIT 1"
            with client.stock():
                return client.rows(query)[0]

        length = self.rows[table] // self.random.choice([5, 50, 500])
        first = self.random.randrange(self.rows[table] - length)
        after = f"({keys}) > {row_at(first)}"
        between = f"{after} AND ({keys}) <= {row_at(first + length)}"
        source = self.random.choice([table, *[f"{JOINED} AND parent.shard = child.shard"] * 2])
        wanted = self.random.choice(["true", "true", self.filter(client, table)])
        rows = f"SELECT * FROM {source} WHERE {wanted}"
        return self.random.choice(
            [
                f"{rows} AND {after} ORDER BY {keys} {self.limit()}",
                f"{rows} AND {after} ORDER BY {keys} {self.limit()}",
                f"{rows} AND {between} ORDER BY {keys} {self.limit()}",
                f"{rows} AND {between} ORDER BY {keys}",
                f"{rows} AND {between}",
            ]
        )


def run(
    client: Client, seed: int, rows: int, queries: int, kind: type[Generator] = FirstPages
) -> Counts:
    """Works in a schema of its own, which it drops. The database must have the extension."""
    generator, counts = kind(seed, rows), Counts()
    # ANALYZE reads every row of up to 3 million, so that a seed always gives the same plans.
    target = min(max(100, -(-rows // 300)), 10000)
    client.run(f"CREATE SCHEMA {SCHEMA}")
    own = f"search_path = {SCHEMA}, public; SET default_statistics_target = {target}"
    with settings(client, f"{own}; SET {STEADY}"):
        client.run(*generator.schema())
        for _ in range(queries):
            query = generator.query(client)
            with client.stock():
                stock, _ = work(client, query)
            modelled, _ = work(client, query)
            counts.total += 1
            counts.postgres_work += stock
            counts.code_work += modelled
            counts.better += is_worse(stock, modelled)
            if is_worse(modelled, stock):
                counts.worse += 1
                counts.worse_queries.append(WorseQuery(" ".join(query.split()), stock, modelled))
    client.run(f"DROP SCHEMA {SCHEMA} CASCADE")
    return counts
