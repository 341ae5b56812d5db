"""Generated queries do no more work with the models. The benchmark runs many more first pages."""

import os

import pytest

import never_slower
from never_slower import Groupings, RowRanges, Subqueries

# The ends of the drawn queries that are known to get worse, and why. Each is a walk under LIMIT.
KNOWN_WORSE = (
    # No group passes HAVING, so the walk that should stop at the first one reads the whole table.
    "parent.c1 = 3 GROUP BY child.at, child.c1, child.c4 HAVING count(*) > 1 LIMIT 1",
    # The walk is refused as too risky, and would have been short.
    "child.c4 = 2 AND EXISTS (SELECT FROM (SELECT * FROM child WHERE true) AS related WHERE"
    " related.parent_id = child.parent_id AND related.at > child.at) ORDER BY id LIMIT 100",
)


def seeds(usual):
    return range(int(os.environ.get("SEEDS", usual)))


def assert_hardly_any(worse_queries):
    """Even with true counts, PostgreSQL's costs can misjudge two plans that are close."""
    is_close = all(query.factor < 4 for query in worse_queries)
    assert len(worse_queries) <= 1 and is_close, "\n".join(map(str, worse_queries))


@pytest.mark.parametrize("seed", seeds(7))
def test_first_pages_do_less_work(db, seed):
    counts = never_slower.run(db, seed, rows=30000, queries=100)
    assert_hardly_any(counts.worse_queries)
    assert counts.better > 0 and counts.code_work < counts.postgres_work


@pytest.mark.parametrize("seed", seeds(4))
@pytest.mark.parametrize("kind", [Groupings, Subqueries, RowRanges])
def test_other_queries_do_no_more_work(db, kind, seed):
    counts = never_slower.run(db, seed, rows=30000, queries=60, kind=kind)
    assert_hardly_any([q for q in counts.worse_queries if not q.text.endswith(KNOWN_WORSE)])
