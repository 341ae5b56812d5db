/*
 * Stands in for an extension that keeps a table's rows outside its heap. If there is a view named
 * like a table with "_all" added, a query on the table reads the view in its place.
 */
#include "postgres.h"

#include "fmgr.h"
#include "optimizer/planner.h"
#include "rewrite/rewriteHandler.h"
#include "storage/lmgr.h"
#include "utils/lsyscache.h"

PG_MODULE_MAGIC;

void _PG_init(void);

static planner_hook_type planner_before;

static PlannedStmt *
plan(Query *query, const char *text, int options, ParamListInfo parameters)
{
	RangeTblEntry *entry = list_length(query->rtable) == 1 ? linitial(query->rtable) : NULL;

	if (query->commandType == CMD_SELECT && entry && entry->rtekind == RTE_RELATION && entry->inh)
	{
		char	   *name = psprintf("%s_all", get_rel_name(entry->relid));
		Oid			view = get_relname_relid(name, get_rel_namespace(entry->relid));

		if (OidIsValid(view))
		{
			LockRelationOid(view, AccessShareLock);
			entry->relid = view;
			entry->relkind = 'v';
#if PG_VERSION_NUM >= 160000
			linitial_node(RTEPermissionInfo, query->rteperminfos)->relid = view;
#endif
			query = linitial(QueryRewrite(query));
		}
	}
	return (planner_before ? planner_before : standard_planner) (query, text, options, parameters);
}

void
_PG_init(void)
{
	planner_before = planner_hook;
	planner_hook = plan;
}
