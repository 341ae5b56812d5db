/*
 * Stands in for two kinds of extension.
 *
 * Like Citus and TimescaleDB, its path hook needs state that its planner hook sets up. They crash
 * without it, and this raises an error.
 *
 * Like pg_hint_plan's Rows hint, neighbour.rows sets the size of a join of two tables after core
 * has estimated it, and before its paths are built.
 */
#include "postgres.h"

#include "fmgr.h"
#include "optimizer/pathnode.h"
#include "optimizer/paths.h"
#include "optimizer/planner.h"
#include "utils/guc.h"

PG_MODULE_MAGIC;

static planner_hook_type previous_planner;
static set_rel_pathlist_hook_type previous_paths;
static join_search_hook_type previous_search;
static int	depth;
static int	hinted_rows;

static PlannedStmt *
plan(Query *query, const char *text, int options, ParamListInfo parameters)
{
	PlannedStmt *planned;

	depth++;
	PG_TRY();
	{
		planned = (previous_planner ? previous_planner : standard_planner) (query, text, options, parameters);
	}
	PG_FINALLY();
	{
		depth--;
	}
	PG_END_TRY();
	return planned;
}

static void
paths(PlannerInfo *root, RelOptInfo *rel, Index index, RangeTblEntry *entry)
{
	if (depth == 0)
	{
		/* Logged too, since a background worker's error reaches no client. */
		elog(LOG, "neighbour: planner_hook was skipped");
		elog(ERROR, "planner_hook was skipped");
	}
	if (previous_paths)
		previous_paths(root, rel, index, entry);
}

static RelOptInfo *
search(PlannerInfo *root, int levels, List *rels)
{
	if (hinted_rows > 0 && levels == 2)
	{
		RelOptInfo *left = linitial(rels);
		RelOptInfo *right = lsecond(rels);
		SpecialJoinInfo *inner = makeNode(SpecialJoinInfo);
		Relids		both = bms_union(left->relids, right->relids);
		RelOptInfo *join;

		inner->jointype = JOIN_INNER;
		inner->min_lefthand = inner->syn_lefthand = left->relids;
		inner->min_righthand = inner->syn_righthand = right->relids;
#if PG_VERSION_NUM >= 160000
		join = build_join_rel(root, both, left, right, inner, NIL, NULL);
#else
		join = build_join_rel(root, both, left, right, inner, NULL);
#endif
		join->rows = hinted_rows;
		/* This finds the relation built above, and adds its paths. */
		make_join_rel(root, left, right);
		set_cheapest(join);
		return join;
	}
	return (previous_search ? previous_search : standard_join_search) (root, levels, rels);
}

void		_PG_init(void);

void
_PG_init(void)
{
	DefineCustomIntVariable("neighbour.rows", "Sets a join's rows.", NULL, &hinted_rows,
							0, 0, 1000000, PGC_USERSET, 0, NULL, NULL, NULL);
	previous_planner = planner_hook;
	planner_hook = plan;
	previous_paths = set_rel_pathlist_hook;
	set_rel_pathlist_hook = paths;
	previous_search = join_search_hook;
	join_search_hook = search;
}
