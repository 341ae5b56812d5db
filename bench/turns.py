"""Compares the throughput of a short query on two connections.

A shared host's speed changes within a second by more than the differences that are sought. So the
connections take turns of a few milliseconds, on one core with their client.
"""

import os
import random
import statistics
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Self

from psycopg.pq import ExecStatus

from client import Client
from report import Row

TURNS, QUERIES_A_TURN = 10, 100


@dataclass(frozen=True)
class Query:
    """Any `$1` in its text is drawn from `values`."""

    text: str
    values: range = range(1)
    is_prepared: bool = False


@dataclass(frozen=True)
class Side:
    db: Client
    settings: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Comparison:
    """Medians over the rounds."""

    ours: float
    other: float
    ratio: float

    @classmethod
    def of_rounds(cls, pairs: Sequence[tuple[float, float]]) -> Self:
        """Each pair is our figure in one round, and then the other side's."""
        return cls(
            ours=statistics.median(ours for ours, _ in pairs),
            other=statistics.median(other for _, other in pairs),
            ratio=statistics.median(ours / other for ours, other in pairs),
        )

    def row(self, case: str, our_heading: str, other_heading: str) -> Row:
        return {
            "Case": case,
            our_heading: self.ours,
            other_heading: self.other,
            "Ratio": self.ratio,
        }


class Sender:
    """Calls libpq directly, since a slow client would hide the difference between the servers."""

    def __init__(self, db: Client, settings: Mapping[str, str], query: Query) -> None:
        db.run(*(f"SET {name} = '{value}'" for name, value in settings.items()))
        os.sched_setaffinity(db.pid, os.sched_getaffinity(0))
        self.libpq, self.query = db.connection.pgconn, query
        self.draw = random.Random(db.pid)
        if query.is_prepared:
            self.libpq.prepare(b"short", query.text.encode())

    def take_turn(self) -> float:
        """Returns its seconds."""
        text = self.query.text.encode()
        values = [b"%d" % n for n in self.draw.choices(self.query.values, k=QUERIES_A_TURN)]
        texts = [text.replace(b"$1", value) for value in values]
        parameters = [[value] if b"$1" in text else [] for value in values]
        began = time.perf_counter()
        if self.query.is_prepared:
            results = [self.libpq.exec_prepared(b"short", each) for each in parameters]
        else:
            results = [self.libpq.exec_(each) for each in texts]
        seconds = time.perf_counter() - began
        for result in results:
            if result.status != ExecStatus.TUPLES_OK:
                raise RuntimeError(result.error_message.decode())
        return seconds


@contextmanager
def on_one_core() -> Iterator[None]:
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def play_round(query: Query, ours: Side, other: Side) -> tuple[float, float]:
    """Each side's queries a second."""
    # New connections, since one backend can stay 2% faster than the next for all its life.
    with ours.db.connect() as our_db, other.db.connect() as other_db:
        senders = [Sender(our_db, ours.settings, query), Sender(other_db, other.settings, query)]
        # A first turn fills the caches, and is not counted.
        for sender in senders:
            sender.take_turn()
        seconds = dict.fromkeys(senders, 0.0)
        for _ in range(TURNS):
            for sender in senders:
                seconds[sender] += sender.take_turn()
    our_rate, other_rate = (TURNS * QUERIES_A_TURN / seconds[sender] for sender in senders)
    return our_rate, other_rate


def compare(query: Query, ours: Side, other: Side, rounds: int) -> Comparison:
    with on_one_core():
        return Comparison.of_rounds([play_round(query, ours, other) for _ in range(rounds)])
