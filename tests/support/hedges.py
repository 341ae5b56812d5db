"""Finds the hedges in a plan, and forces them."""

from support import nodes
from work import settings


def hedges(plan):
    return [node for node in nodes(plan) if node.get("Custom Plan Provider") == "Hedge"]


def run_hedges(db, query):
    return hedges(db.explain(query, "ANALYZE, TIMING off")["Plan"])


def forced(db, budget):
    """Every hedge that is possible is made, and its first turn ends after this much work."""
    return settings(db, f"code.debug_hedge_budget = {budget}")
