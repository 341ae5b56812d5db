"""Generated schemas and first-page queries: the work of each plan, with the models and without."""

import random
from collections.abc import Iterator
from dataclasses import dataclass, field

from client import Client
from work import STEADY, is_worse, settings, work

SCHEMA = "never_slower"
LABELS = 5
CHILDREN_PER_PARENT = 10


@dataclass
class Counts:
    better: int = 0
    worse: int = 0
    total: int = 0
    postgres_work: float = 0
    code_work: float = 0
    worst_factor: float = 1
    worse_queries: list[str] = field(default_factory=list)


class Generator:
    """A parent and a child table. Both have an id, a time, and labels c0, c1, ..."""

    def __init__(self, seed: int, rows: int) -> None:
        self.random = random.Random(seed)
        self.rows = {"parent": rows // CHILDREN_PER_PARENT, "child": rows}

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

    def table(self, name: str) -> Iterator[str]:
        rows, parents = self.rows[name], self.rows["parent"]
        lag = self.random.choice([0, 0.01, 0.3])
        columns = ["i AS id", f"(i + {lag * rows} * {self.uniform()})::int AS at"]
        if name == "child":
            heavy = f"{self.uniform()} ^ {self.random.choice([1, 3])}"
            recent = f"(i - 1.0) / {rows} * (1 - {self.uniform()} / 10)"
            share = self.random.choice([heavy, recent])
            columns.append(f"1 + floor({parents} * ({share}))::int AS parent_id")
        labels = "".join(
            f", LATERAL (SELECT {self.label(n, rows)} AS c{n}) AS l{n}" for n in range(LABELS)
        )
        columns += [f"c{n}" for n in range(LABELS)]
        yield f"""CREATE TABLE {name} WITH (autovacuum_enabled = off) AS
                  SELECT {", ".join(columns)} FROM generate_series(1, {rows}) AS i {labels}"""
        yield f"ALTER TABLE {name} ADD PRIMARY KEY (id); CREATE INDEX ON {name} (at)"
        for n in self.random.sample(range(LABELS), 4):
            second = self.random.choice(["", "", "", ", at", f", c{(n + 1) % LABELS}"])
            yield f"CREATE INDEX ON {name} (c{n}{second})"

    def schema(self) -> Iterator[str]:
        yield from self.table("parent")
        yield from self.table("child")
        yield "ALTER TABLE child ADD FOREIGN KEY (parent_id) REFERENCES parent"
        yield "CREATE INDEX ON child (parent_id)"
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

    def query(self, client: Client) -> str:
        child, parent = self.filter(client, "child"), self.filter(client, "parent")
        column = self.random.choice(["id", "at"])
        order = f"{column} {self.random.choice(['ASC', 'DESC'])}"
        limit = f"LIMIT {self.random.choice([1, 10, 20, 100])}"
        joined = "child JOIN parent ON parent.id = child.parent_id"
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
                f"SELECT * FROM {joined} WHERE {parent} ORDER BY child.{order} {limit}",
                f"SELECT * FROM {joined} WHERE {parent} AND {child} ORDER BY child.{order} {limit}",
                f"""SELECT * FROM parent WHERE id IN (SELECT parent_id FROM child WHERE {child})
                    ORDER BY {order} {limit}""",
                f"""SELECT * FROM (SELECT id FROM parent WHERE {parent} ORDER BY id LIMIT 5) AS p,
                    LATERAL (SELECT * FROM child WHERE parent_id = p.id
                             ORDER BY {order} LIMIT 3) AS latest""",
            ]
        )


def run(client: Client, seed: int, rows: int, queries: int) -> Counts:
    """Works in a schema of its own, which it drops. The database must have the extension."""
    generator, counts = Generator(seed, rows), Counts()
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
                counts.worst_factor = max(counts.worst_factor, modelled / stock)
                text = " ".join(query.split())
                counts.worse_queries.append(f"{text} -- {stock:.0f} to {modelled:.0f}")
    client.run(f"DROP SCHEMA {SCHEMA} CASCADE")
    return counts
