"""Generated queries do no more work with the models. The benchmark runs many more first pages."""

import os

import pytest

import never_slower
from never_slower import Groupings, RowRanges, Subqueries


def seeds(usual):
    return range(int(os.environ.get("SEEDS", usual)))


def assert_none_worse(counts):
    assert not counts.worse_queries, "\n".join(map(str, counts.worse_queries))


@pytest.mark.parametrize("seed", seeds(7))
def test_first_pages_do_less_work(db, seed):
    counts = never_slower.run(db, seed, rows=30000, queries=100)
    assert_none_worse(counts)
    assert counts.better > 0 and counts.code_work < counts.postgres_work


@pytest.mark.parametrize("seed", seeds(4))
@pytest.mark.parametrize("kind", [Groupings, Subqueries, RowRanges])
def test_other_queries_do_no_more_work(db, kind, seed):
    counts = never_slower.run(db, seed, rows=30000, queries=60, kind=kind)
    assert_none_worse(counts)
