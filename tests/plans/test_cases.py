"""The cases of bench/cases, scaled down: no plan is worse than PostgreSQL's or a forced one."""

import re

import pytest

from support import ROOT, nodes
from work import FORCED, STEADY, is_worse, settings, work

# For each case, the numbers that scale it down.
SCALED = {
    "almost_all_null": {"900000": "90000"},
    "anti_cursor": {"400000": "60000", "300000": "45000"},
    "big_tenant": {"600000": "60000", "20000": "2000"},
    "duplicate_check": {"700000": "70000", "200000": "20000"},
    "equal_revisions": {},
    "follow_feed": {"500000": "100000", "100000": "20000"},
    "keyset_row_comparison": {"200000": "100000"},
    "lateral_big_tenants": {"200000": "50000"},
    "latest_revision": {"400000": "80000", "380000": "76000", "3000": "600"},
    "new_column": {"400000": "50000"},
    "new_tenant": {"200000": "50000", "200001": "50001", "206000": "51500"},
    "next_job": {"800000": "80000", "796000": "79000"},
    "plan_switch": {"600000": "90000", "598000": "88000"},
    "quiet_month": {"180000": "45000", "160000": "40000", "20000": "5000"},
    "term_search": {"240000": "40000", "24000": "4000"},
    "walk_under_join": {"200000": "50000", "120000": "30000"},
}
# No better than PostgreSQL's plan, for an estimate that no model gives.
MISSED = {("latest_revision", "two_columns"), ("new_column", "report")}


def load(db, name):
    """Returns the case's queries: each a name and statements, of which the last is measured."""
    script = (ROOT / f"bench/cases/{name}.sql").read_text()
    assert all(number in script for number in SCALED[name])
    script = re.sub(r"\b\d+\b", lambda number: SCALED[name].get(number[0], number[0]), script)
    set_up, *queries = re.split(r"^-- query ", script, flags=re.M)
    # ANALYZE reads every row, unless the case says otherwise.
    db.restore(f"SET default_statistics_target = 400; {set_up}".encode())
    db.run(f"SET {STEADY}")
    return [query.strip().splitlines() for query in queries]


def test_every_case_is_tested():
    assert {path.stem for path in ROOT.glob("bench/cases/*.sql")} == set(SCALED)


@pytest.mark.parametrize("name", SCALED)
def test_the_plan_is_near_the_best(db, name):
    def measure(setting):
        with settings(db, setting):
            db.run("DEALLOCATE ALL", *before)
            plan = str(db.explain(query, "COSTS off"))
            if plan not in known:
                known[plan] = work(db, query)[0]
            return known[plan]

    for label, *statements in load(db, name):
        *before, query = statements
        known = {}
        own = measure("code.enable = on")
        assert not is_worse(own, measure("code.enable = off")), label
        best = min(measure(f"code.enable_hedging = off; SET {setting}") for setting in FORCED)
        assert not is_worse(own, best) or (name, label) in MISSED, label


def test_a_partial_index_is_costed_for_its_true_rows(db):
    """No setting forces the good plan, so the test above cannot miss it."""
    [(_, query)] = load(db, "almost_all_null")

    def indexes():
        return {node["Index Name"] for node in nodes(db.plan(query)) if "Index Name" in node}

    with db.stock():
        assert indexes() == {"logins_delegate_idx"}
    assert indexes() == {"logins_person_idx"}
