"""The bad plans of bench/plans, at a small size: PostgreSQL picks them, and a model mends them."""

import re

import pytest

from support import ROOT, nodes


def has(node_type):
    return lambda plan: any(node["Node Type"] == node_type for node in nodes(plan))


def uses(index):
    return lambda plan: {n["Index Name"] for n in nodes(plan) if "Index Name" in n} == {index}


def is_hashed(plan):
    return has("Hash Join")(plan) and not has("Nested Loop")(plan)


GOOD_PLANS = {
    "addresses": is_hashed,
    "readings": is_hashed,
    "tickets": uses("tickets_tenant_status_idx"),
    "shipments": uses("shipments_customer_idx"),
    "messages": uses("messages_thread_idx"),
}


@pytest.mark.parametrize("name", GOOD_PLANS)
def test_a_model_gives_the_good_plan(db, name):
    script = (ROOT / f"bench/plans/{name}.sql").read_text()
    db.run(re.sub(r"generate_series\(1, \d+00000\)", "generate_series(1, 300000)", script))
    db.run("VACUUM ANALYZE", "SET max_parallel_workers_per_gather = 0")
    query, is_good = f"TABLE {name}_query", GOOD_PLANS[name]
    assert not is_good(db.plan(query))
    expected = db.rows(query)

    db.run(f"SELECT code_train('{name}')")
    assert is_good(db.plan(query))
    assert db.rows(query) == expected


def test_a_thousand_partitions_are_each_estimated(start):
    db = start({"shared_preload_libraries": "code", "max_locks_per_transaction": "256"})
    db.run("CREATE TABLE parts (k int, a int, b int) PARTITION BY LIST (k)")
    db.run(
        ";".join(f"CREATE TABLE p{k} PARTITION OF parts FOR VALUES IN ({k})" for k in range(1000))
    )
    db.run("INSERT INTO parts SELECT i / 100, i % 20, i % 20 FROM generate_series(0, 99999) AS i")
    db.run("SELECT code_train('parts')")
    assert db.planned(table="parts") == 5000
    assert db.planned("k < 10 AND a = 1 AND b::text LIKE '%1'", "parts") == 50


def test_explain_marks_the_scans_that_a_model_estimated(db):
    if db.cluster.installation.major < 18:
        pytest.skip("extensions cannot add EXPLAIN options before PostgreSQL 18")
    db.create_twins()
    db.create_twins("plain", train=False)
    query = "SELECT FROM twins t JOIN plain p USING (id) WHERE t.a = 1 AND p.a = 1"
    plan = db.value(f"EXPLAIN (CODE, FORMAT JSON) {query}")[0]["Plan"]
    assert [n["Relation Name"] for n in nodes(plan) if "Estimated By" in n] == ["twins"]
    assert not any("Estimated By" in node for node in nodes(db.plan(query)))
