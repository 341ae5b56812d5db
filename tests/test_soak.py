"""A short run of the benchmark's soak."""

import soak


def test_concurrent_planning_training_and_ddl(start):
    db = start({"shared_preload_libraries": "code", "autovacuum_naptime": "1"})
    result = soak.run(db.cluster, "postgres", clients=4, seconds=8)
    assert result.problems == []
    assert result.transactions > 0 and result.trainings > 0
