"""Generated first-page queries do no more work with the models. The benchmark runs many more."""

import os

import pytest

import never_slower


@pytest.mark.parametrize("seed", range(int(os.environ.get("SEEDS", "7"))))
def test_never_slower(db, seed):
    counts = never_slower.run(db, seed, rows=30000, queries=100)
    assert counts.total == 100
    assert not counts.worse_queries, "\n".join([str(counts.better), *counts.worse_queries])
    assert counts.better > 0 and counts.code_work < counts.postgres_work
