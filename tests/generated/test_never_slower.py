"""Generated first-page queries do less work with the models. The benchmark runs many more."""

import os

import pytest

import never_slower


@pytest.mark.parametrize("seed", range(int(os.environ.get("SEEDS", "7"))))
def test_never_slower(db, seed):
    counts = never_slower.run(db, seed, rows=30000, queries=100)
    assert counts.total == 100
    # Even with true counts, PostgreSQL's costs can misjudge two plans that are close.
    assert counts.worse <= 1 and counts.worst_factor < 4, "\n".join(counts.worse_queries)
    assert counts.better > 0 and counts.code_work < counts.postgres_work
