"""A short run of the benchmark's soak."""

import soak


def test_concurrent_planning_training_and_ddl(start):
    db = start(soak.SETTINGS)
    result = soak.run(db, clients=4, seconds=8)
    assert result.problems == []
    assert result.transactions > 0 and result.trainings > 0
