"""The cases of bench/cases, scaled down: no plan is worse than PostgreSQL's or a forced one."""

import re

import pytest

from support import ROOT, nodes
from work import FORCED, STEADY, is_worse, settings, work

# For each case, the numbers that scale it down.
SCALED = {
    "almost_all_null": {"900000": "90000"},
    "big_tenant": {"600000": "60000", "20000": "2000"},
    "duplicate_check": {"700000": "70000", "200000": "20000"},
    "equal_revisions": {},
    "next_job": {"800000": "80000", "796000": "79000"},
    "plan_switch": {"600000": "90000", "598000": "88000"},
    "quiet_month": {"180000": "45000", "160000": "40000", "20000": "5000"},
    "term_search": {"240000": "40000", "24000": "4000"},
}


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
        for setting in ["code.enable = off", *FORCED]:
            assert not is_worse(own, measure(setting)), (label, setting)


def test_a_partial_index_is_costed_for_its_true_rows(db):
    """No setting forces the good plan, so the test above cannot miss it."""
    [(_, query)] = load(db, "almost_all_null")

    def indexes():
        return {node["Index Name"] for node in nodes(db.plan(query)) if "Index Name" in node}

    with db.stock():
        assert indexes() == {"logins_delegate_idx"}
    assert indexes() == {"logins_person_idx"}
