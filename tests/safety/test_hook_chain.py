"""Every plan that the extension makes passes through other extensions' hooks."""

from pathlib import Path

import pytest

from support import WATCHED, compile_library, let_worker_pass, shop


@pytest.fixture(params=["neighbour,code", "code,neighbour"])
def beside(request, installation, start):
    """A cluster that has loaded neighbour.c too."""
    compile_library(installation, Path(__file__).with_name("neighbour.c"))
    db = start(WATCHED | {"shared_preload_libraries": request.param})
    shop.create_pair(db)
    shop.train(db, "customers", "orders")
    return db


def test_no_plan_skips_the_planner_hook(beside):
    beside.create_twins("untrained", train=False)
    beside.run("PREPARE sized (text) AS SELECT count(*) FROM orders WHERE size = $1")
    assert len({beside.value("EXECUTE sized('large')") for _ in range(8)}) == 1
    query = f"SELECT FROM {shop.GOLD}"
    beside.run(
        "SELECT code_estimate('orders', 'id < 9'), code_explain('orders', 'id < 9')",
        f"SELECT code_estimate($${query}$$), code_explain($${query}$$)",
        f"SELECT code_compare(ARRAY[$${query}$$], run => true)",
        "SELECT code_evaluate('orders', queries => 3)",
        "SELECT code_evaluate('orders', queries => 3, joins => 1)",
        "SELECT code_advise()",
    )
    beside.configure("code.auto_train", "on")
    let_worker_pass(beside)
    assert beside.model("state", "untrained") == "ready"
    assert "neighbour: " not in beside.cluster.log.read_text()


def test_a_hint_on_a_joins_rows_wins_over_the_models(beside):
    shop.assert_learned(beside)
    beside.run("SET neighbour.rows = 77")
    assert shop.planned(beside) == 77
    note = "SELECT note FROM code_explain(%s) WHERE kind = 'join'"
    assert "another extension" in beside.value(note, f"SELECT FROM {shop.GOLD}")
