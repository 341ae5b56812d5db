-- The extension's objects. A change here needs an upgrade script: see docs/contributing.md.

-- Such a publication takes in every table that survives a crash, ours too, and a subscriber stops
-- at a table that it lacks.
DO $$
DECLARE
    publication name := (SELECT min(pubname) FROM pg_publication WHERE puballtables);
BEGIN
    IF publication IS NOT NULL
       AND NOT coalesce(nullif(current_setting('code.allow_publication', true), '')::boolean, false)
    THEN
        RAISE 'publication "%" would send the extension''s tables to its subscribers', publication
            USING ERRCODE = 'object_not_in_prerequisite_state',
            DETAIL = 'It is for all tables, and a subscriber without the extension would stop replicating.',
            HINT = 'Create the extension on each subscriber, then SET code.allow_publication = on '
                   'and try again. Or publish TABLES IN SCHEMA in place of ALL TABLES.';
    END IF;
END $$;

-- Internals. A model holds column values, so its table is closed to everyone but its owner.
CREATE SCHEMA code_catalog;

-- Like regclass, these hold numbers and print names, so that a dump finds its tables and columns.
CREATE TYPE code_catalog.relation_ref;
CREATE FUNCTION code_catalog.relation_ref_in(cstring) RETURNS code_catalog.relation_ref
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'code_relation_ref_in';
CREATE FUNCTION code_catalog.relation_ref_out(code_catalog.relation_ref) RETURNS cstring
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'code_relation_ref_out';
CREATE FUNCTION code_catalog.relation_ref_recv(internal) RETURNS code_catalog.relation_ref
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'code_relation_ref_in';
CREATE FUNCTION code_catalog.relation_ref_send(code_catalog.relation_ref) RETURNS bytea
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'code_relation_ref_out';
CREATE TYPE code_catalog.relation_ref (
    INPUT = code_catalog.relation_ref_in, OUTPUT = code_catalog.relation_ref_out,
    RECEIVE = code_catalog.relation_ref_recv, SEND = code_catalog.relation_ref_send, LIKE = oid);
CREATE CAST (code_catalog.relation_ref AS oid) WITHOUT FUNCTION AS IMPLICIT;

CREATE TYPE code_catalog.column_ref;
CREATE FUNCTION code_catalog.column_ref_in(cstring) RETURNS code_catalog.column_ref
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'code_column_ref_in';
CREATE FUNCTION code_catalog.column_ref_out(code_catalog.column_ref) RETURNS cstring
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'code_column_ref_out';
CREATE FUNCTION code_catalog.column_ref_recv(internal) RETURNS code_catalog.column_ref
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'code_column_ref_in';
CREATE FUNCTION code_catalog.column_ref_send(code_catalog.column_ref) RETURNS bytea
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'code_column_ref_out';
CREATE TYPE code_catalog.column_ref (
    INPUT = code_catalog.column_ref_in, OUTPUT = code_catalog.column_ref_out,
    RECEIVE = code_catalog.column_ref_recv, SEND = code_catalog.column_ref_send, LIKE = int8);

CREATE TABLE code_catalog.models (
    relation   code_catalog.relation_ref   NOT NULL,
    columns    code_catalog.column_ref[]   NOT NULL,
    members    code_catalog.relation_ref[] NOT NULL,
    trained_at timestamptz                 NOT NULL,
    definition json                        NOT NULL,
    model      bytea                       NOT NULL
);
-- The relation alone is not unique: it is 0 in every row whose table is missing from a restore.
CREATE UNIQUE INDEX models_relation ON code_catalog.models (relation oid_ops, trained_at);
ALTER TABLE code_catalog.models ALTER model SET STORAGE EXTERNAL,
    REPLICA IDENTITY USING INDEX models_relation;

-- Declared links, key classes, appended segments and the users' choices. Its rows are shaped like the
-- models', so that dumps carry both alike.
CREATE TABLE code_catalog.notes (LIKE code_catalog.models INCLUDING STORAGE);
CREATE UNIQUE INDEX notes_relation ON code_catalog.notes (relation oid_ops, trained_at);
ALTER TABLE code_catalog.notes REPLICA IDENTITY USING INDEX notes_relation;

CREATE TABLE code_catalog.activity (
    relation   code_catalog.relation_ref NOT NULL,
    started_at timestamptz               NOT NULL,
    seconds    float8                    NOT NULL,
    mode       text                      NOT NULL,
    reason     text                      NOT NULL,
    error      text
);
CREATE UNIQUE INDEX activity_relation ON code_catalog.activity (relation oid_ops, started_at);
ALTER TABLE code_catalog.activity REPLICA IDENTITY USING INDEX activity_relation;

-- pg_dump reads and writes the models through this table, which is always empty. Anyone may read
-- it, so a dump by a role that may not read the models succeeds, without them.
CREATE TABLE code_catalog.dumped_models (LIKE code_catalog.models,
    CONSTRAINT restore_needs_triggers_enabled CHECK (false));
ALTER TABLE code_catalog.dumped_models REPLICA IDENTITY FULL;

CREATE FUNCTION code_catalog.models_to_dump() RETURNS SETOF code_catalog.models
    LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF has_table_privilege('code_catalog.models', 'SELECT') THEN
        RETURN QUERY SELECT * FROM code_catalog.models
        WHERE relation::oid IN (SELECT oid FROM pg_class WHERE relpersistence <> 't');
    END IF;
    IF has_table_privilege('code_catalog.notes', 'SELECT') THEN
        RETURN QUERY SELECT * FROM code_catalog.notes
        WHERE relation::oid IN (SELECT oid FROM pg_class WHERE relpersistence <> 't');
    END IF;
END $$;
SELECT pg_catalog.pg_extension_config_dump('code_catalog.dumped_models',
    'WHERE false UNION ALL SELECT * FROM code_catalog.models_to_dump()');

-- It runs as the role that restores, which must be allowed to write the models.
CREATE FUNCTION code_catalog.restore_model() RETURNS trigger
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF NEW.definition -> 'note' IS NULL THEN
        INSERT INTO code_catalog.models VALUES (NEW.*);
    ELSIF NEW.relation::oid <> 0 THEN
        INSERT INTO code_catalog.notes VALUES (NEW.*);
    END IF;
    RETURN NULL;
END $$;
CREATE TRIGGER restore_model BEFORE INSERT ON code_catalog.dumped_models
    FOR EACH ROW EXECUTE FUNCTION code_catalog.restore_model();
ALTER TABLE code_catalog.dumped_models ENABLE ALWAYS TRIGGER restore_model;

-- ALTER DEFAULT PRIVILEGES may have opened them.
DO $$
DECLARE
    grantee text;
BEGIN
    FOR grantee IN
        SELECT DISTINCT CASE a.grantee WHEN 0 THEN 'PUBLIC' ELSE a.grantee::regrole::text END
        FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace,
             aclexplode(array_cat(c.relacl, n.nspacl)) a
        WHERE n.nspname = 'code_catalog' AND a.grantee <> c.relowner
    LOOP
        EXECUTE format('REVOKE ALL ON ALL TABLES IN SCHEMA code_catalog FROM %s', grantee);
        EXECUTE format('REVOKE ALL ON SCHEMA code_catalog FROM %s', grantee);
    END LOOP;
END $$;
GRANT USAGE ON SCHEMA code_catalog TO PUBLIC;
GRANT SELECT, INSERT ON code_catalog.dumped_models TO PUBLIC;

CREATE FUNCTION code_catalog.changed() RETURNS trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'code_catalog_changed';
CREATE TRIGGER changed AFTER INSERT OR UPDATE OR DELETE ON code_catalog.models
    FOR EACH ROW EXECUTE FUNCTION code_catalog.changed();
CREATE TRIGGER truncated AFTER TRUNCATE ON code_catalog.models
    FOR EACH STATEMENT EXECUTE FUNCTION code_catalog.changed();
ALTER TABLE code_catalog.models ENABLE ALWAYS TRIGGER changed, ENABLE ALWAYS TRIGGER truncated;
-- A model's segments may arrive after it.
CREATE TRIGGER changed AFTER INSERT OR UPDATE OR DELETE ON code_catalog.notes
    FOR EACH ROW EXECUTE FUNCTION code_catalog.changed();
ALTER TABLE code_catalog.notes ENABLE ALWAYS TRIGGER changed;

CREATE FUNCTION code_catalog.forget(dropped oid[]) RETURNS void
    LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'code_forget';
REVOKE ALL ON FUNCTION code_catalog.forget, code_catalog.changed FROM PUBLIC;

-- In PL/pgSQL, so that dropping a table never needs the library.
CREATE FUNCTION code_catalog.forget_dropped() RETURNS event_trigger
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path = pg_catalog, pg_temp SET lock_timeout = '100ms' AS $$
DECLARE
    dropped oid[] := ARRAY(SELECT objid FROM pg_event_trigger_dropped_objects()
        WHERE object_type IN ('table', 'foreign table', 'view', 'materialized view'));
BEGIN
    IF dropped = '{}' THEN
        RETURN;
    END IF;
    -- At the other levels, SQL would read an old snapshot, and could take predicate locks.
    IF current_setting('transaction_isolation') = 'read committed' THEN
        PERFORM FROM code_catalog.models WHERE relation::oid = ANY (dropped)
        UNION ALL SELECT FROM code_catalog.notes WHERE relation::oid = ANY (dropped);
        IF NOT FOUND THEN
            RETURN;
        END IF;
    END IF;
    PERFORM code_catalog.forget(dropped);
EXCEPTION WHEN lock_not_available OR undefined_file THEN
    -- The next training, or the background worker, removes what is left.
END $$;
CREATE EVENT TRIGGER code_forget_dropped ON sql_drop EXECUTE FUNCTION code_catalog.forget_dropped();
ALTER EVENT TRIGGER code_forget_dropped ENABLE ALWAYS;

-- Views. Their functions return only what the current user may select.
CREATE FUNCTION code_catalog.model_rows() RETURNS TABLE (
    relation regclass, columns int, blocks int, size_bytes bigint, trained_rows bigint,
    trained_at timestamptz, train_seconds float8, changed_fraction float8, state text,
    sample_rows bigint, under_row_security boolean, drift float8, drifted_columns text[],
    reason text, segments int)
    LANGUAGE c ROWS 10 AS 'MODULE_PATHNAME', 'code_model_rows';
CREATE VIEW code_models AS SELECT * FROM code_catalog.model_rows();

CREATE FUNCTION code_catalog.column_rows() RETURNS TABLE (
    relation regclass, column_name text, encoding text, bins int, stored_values int,
    distinct_values float8, null_fraction float8, size_bytes bigint, left_out text)
    LANGUAGE c ROWS 100 AS 'MODULE_PATHNAME', 'code_column_rows';
CREATE VIEW code_columns AS SELECT * FROM code_catalog.column_rows();

CREATE FUNCTION code_catalog.block_rows() RETURNS TABLE (
    relation regclass, block int, columns text[], rank int, importance float8, exact boolean,
    size_bytes bigint, fit_error float8, kept_cells bigint)
    LANGUAGE c ROWS 100 AS 'MODULE_PATHNAME', 'code_block_rows';
CREATE VIEW code_blocks AS SELECT * FROM code_catalog.block_rows();

CREATE FUNCTION code_catalog.link_rows() RETURNS TABLE (
    relation regclass, columns text[], target regclass, target_columns text[], source text,
    state text, reason text)
    LANGUAGE c ROWS 100 AS 'MODULE_PATHNAME', 'code_link_rows';
CREATE VIEW code_links AS SELECT * FROM code_catalog.link_rows();

-- What a Citus coordinator asks of a node.
CREATE FUNCTION code_catalog.shard_report(shard regclass) RETURNS text
    LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'code_shard_report';

CREATE FUNCTION code_catalog.activity_rows() RETURNS TABLE (
    relation regclass, started_at timestamptz, seconds float8, mode text, reason text, error text)
    LANGUAGE c ROWS 100 AS 'MODULE_PATHNAME', 'code_activity_rows';
CREATE VIEW code_activity AS SELECT * FROM code_catalog.activity_rows();

-- See src/pg/progress.rs for the parameters.
CREATE VIEW code_progress AS
SELECT pid, relid::regclass AS relation,
       (ARRAY['surveying values', 'counting rows', 'fitting blocks', 'storing the model'])[param18] AS phase,
       param19 AS done, param20 AS total
FROM pg_catalog.pg_stat_get_progress_info('ANALYZE')
WHERE param17 = x'436f4465'::bigint
  AND datid = (SELECT oid FROM pg_catalog.pg_database WHERE datname = pg_catalog.current_database());

GRANT SELECT ON code_models, code_columns, code_blocks, code_links, code_progress, code_activity TO PUBLIC;

-- Functions. Each checks its caller's privileges.
CREATE FUNCTION code_train(
    relation regclass,
    columns text[] DEFAULT NULL,
    max_size text DEFAULT '16MB',
    block_size int DEFAULT NULL,
    cover int DEFAULT NULL,
    merged jsonb DEFAULT NULL,
    pinned text[] DEFAULT NULL,
    blocks jsonb DEFAULT NULL,
    rank int DEFAULT NULL,
    bins int DEFAULT NULL,
    method text DEFAULT 'split',
    sample_rows bigint DEFAULT NULL,
    expressions text[] DEFAULT NULL,
    read_rows bigint DEFAULT NULL)
    RETURNS code_models LANGUAGE c AS 'MODULE_PATHNAME';

CREATE FUNCTION code_refresh(relation regclass, mode text DEFAULT 'auto')
    RETURNS code_models LANGUAGE c AS 'MODULE_PATHNAME';

CREATE FUNCTION code_drop(relation regclass)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME';

CREATE FUNCTION code_allow_row_security(relation regclass, allow boolean DEFAULT true)
    RETURNS code_models LANGUAGE c AS 'MODULE_PATHNAME';

CREATE FUNCTION code_estimate(relation regclass, predicate text)
    RETURNS double precision LANGUAGE c STRICT AS 'MODULE_PATHNAME';

CREATE FUNCTION code_explain(relation regclass, predicate text)
    RETURNS TABLE (step int, "table" regclass, clauses text, block int, given text[],
                   factor float8, rows float8, note text)
    LANGUAGE c STRICT ROWS 10 AS 'MODULE_PATHNAME';

CREATE FUNCTION code_evaluate(
    relation regclass,
    predicates text[] DEFAULT NULL,
    queries int DEFAULT 200,
    true_counts bigint[] DEFAULT NULL,
    joins int DEFAULT 0)
    RETURNS TABLE (estimator text, p50 float8, p95 float8, p99 float8, max float8, exact_pct float8,
                   zero_pct float8, evaluated int, planning_us float8, model_us float8)
    LANGUAGE c ROWS 2 AS 'MODULE_PATHNAME';

CREATE FUNCTION code_advise(min_rows bigint DEFAULT 10000)
    RETURNS TABLE (relation regclass, rows bigint, misestimate float8, columns text[],
                   dependencies text[], command text)
    LANGUAGE c ROWS 10 AS 'MODULE_PATHNAME';

CREATE FUNCTION code_catalog.tables_to_train(schemas text[], min_rows bigint)
    RETURNS regclass[] LANGUAGE c AS 'MODULE_PATHNAME', 'code_tables_to_train';
CREATE FUNCTION code_catalog.train_again(relation regclass)
    RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'code_train_again';

-- A procedure that commits cannot set its search_path, so this one names nothing without a schema.
CREATE PROCEDURE code_train_all(schemas text[] DEFAULT NULL, min_rows bigint DEFAULT 10000)
    LANGUAGE plpgsql AS $$
DECLARE
    relations pg_catalog.regclass[] := code_catalog.tables_to_train(schemas, min_rows);
    relation pg_catalog.regclass;
BEGIN
    -- In a transaction block, this fails before any work is done.
    COMMIT;
    FOREACH relation IN ARRAY relations LOOP
        BEGIN
            PERFORM code_catalog.train_again(relation);
        EXCEPTION WHEN OTHERS THEN
            RAISE WARNING 'could not train %: %', relation, SQLERRM
                USING ERRCODE = SQLSTATE, HINT = 'The other tables are trained.';
        END;
        COMMIT;
    END LOOP;
END $$;

CREATE FUNCTION code_link(relation regclass, columns text[], target regclass,
                          target_columns text[] DEFAULT NULL)
    RETURNS void LANGUAGE c AS 'MODULE_PATHNAME';

CREATE FUNCTION code_unlink(relation regclass, columns text[], target regclass)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME';

CREATE FUNCTION code_allow_background(relation regclass, allow boolean DEFAULT true)
    RETURNS void LANGUAGE c AS 'MODULE_PATHNAME';

CREATE FUNCTION code_estimate(query text)
    RETURNS double precision LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'code_estimate_query';

CREATE FUNCTION code_explain(query text)
    RETURNS TABLE (step int, kind text, relations text, estimator text, rows float8, note text)
    LANGUAGE c STRICT ROWS 10 AS 'MODULE_PATHNAME', 'code_explain_query';

CREATE FUNCTION code_compare(queries text[], run boolean DEFAULT false, timeout interval DEFAULT NULL)
    RETURNS TABLE (query text, plan_differs boolean, postgres_plan text, code_plan text,
                   postgres_ms float8, code_ms float8, postgres_buffers bigint, code_buffers bigint,
                   note text, postgres_work bigint, code_work bigint, parameters text[], draws text)
    LANGUAGE c ROWS 10 AS 'MODULE_PATHNAME';

-- The guard. Query ids mean nothing in another cluster, so no dump holds the choices.
CREATE TABLE code_catalog.choices (
    queryid   bigint      PRIMARY KEY,
    plan      text        NOT NULL,
    chosen_at timestamptz NOT NULL
);
-- For changes that code_choose does not make, such as a TRUNCATE.
CREATE TRIGGER changed AFTER INSERT OR UPDATE OR DELETE OR TRUNCATE ON code_catalog.choices
    FOR EACH STATEMENT EXECUTE FUNCTION code_catalog.changed();
CREATE VIEW code_choices AS SELECT * FROM code_catalog.choices;

CREATE FUNCTION code_catalog.statement_rows() RETURNS TABLE (
    dbid oid, userid oid, queryid bigint, query text, calls bigint, plan_differs boolean, plan text,
    chosen_by text, trials bigint, wins bigint, losses bigint, code_work bigint, postgres_work bigint,
    code_ms float8, postgres_ms float8, code_plan text, postgres_plan text, note text,
    total_ms float8, added_ms float8, last_call timestamptz)
    LANGUAGE c ROWS 100 AS 'MODULE_PATHNAME', 'code_statement_rows';
CREATE VIEW code_statements AS SELECT * FROM code_catalog.statement_rows();

CREATE FUNCTION code_choose(queryid bigint, plan text)
    RETURNS void LANGUAGE c AS 'MODULE_PATHNAME';
CREATE FUNCTION code_statements_reset()
    RETURNS void LANGUAGE c AS 'MODULE_PATHNAME';

-- ALTER DEFAULT PRIVILEGES may have opened them.
DO $$
DECLARE
    grantee text;
BEGIN
    FOR grantee IN
        SELECT a.grantee::regrole::text FROM pg_class, aclexplode(relacl) a
        WHERE oid IN ('code_catalog.choices'::regclass, 'code_choices'::regclass)
          AND a.grantee NOT IN (0, relowner)
        UNION SELECT a.grantee::regrole::text FROM pg_proc, aclexplode(proacl) a
        WHERE oid IN ('code_choose'::regproc, 'code_statements_reset'::regproc)
          AND a.grantee NOT IN (0, proowner)
        UNION SELECT 'PUBLIC'
    LOOP
        EXECUTE format('REVOKE ALL ON code_catalog.choices, code_choices FROM %s', grantee);
        EXECUTE format('REVOKE ALL ON FUNCTION code_choose, code_statements_reset FROM %s', grantee);
    END LOOP;
END $$;
GRANT SELECT ON code_choices, code_statements TO PUBLIC;

COMMENT ON SCHEMA code_catalog IS 'internals of the code extension';
COMMENT ON TABLE code_catalog.models IS 'trained models; read them through code_models';
COMMENT ON FUNCTION code_catalog.relation_ref_in IS 'I/O';
COMMENT ON FUNCTION code_catalog.relation_ref_out IS 'I/O';
COMMENT ON FUNCTION code_catalog.column_ref_in IS 'I/O';
COMMENT ON FUNCTION code_catalog.column_ref_out IS 'I/O';
COMMENT ON FUNCTION code_catalog.relation_ref_recv IS 'I/O';
COMMENT ON FUNCTION code_catalog.relation_ref_send IS 'I/O';
COMMENT ON FUNCTION code_catalog.column_ref_recv IS 'I/O';
COMMENT ON FUNCTION code_catalog.column_ref_send IS 'I/O';
COMMENT ON TABLE code_catalog.dumped_models IS 'carries the models in and out of dumps';
COMMENT ON FUNCTION code_catalog.models_to_dump IS 'the models, if the current user may read them';
COMMENT ON FUNCTION code_catalog.restore_model IS 'stores a model from a dump';
COMMENT ON FUNCTION code_catalog.forget IS 'removes the models of those relations that are gone';
COMMENT ON FUNCTION code_catalog.changed IS 'makes every connection reread a model';
COMMENT ON FUNCTION code_catalog.forget_dropped IS 'removes the models of dropped relations';
COMMENT ON FUNCTION code_catalog.model_rows IS 'rows of code_models';
COMMENT ON FUNCTION code_catalog.column_rows IS 'rows of code_columns';
COMMENT ON FUNCTION code_catalog.block_rows IS 'rows of code_blocks';
COMMENT ON VIEW code_models IS 'each model, with its size and how much its table has changed';
COMMENT ON VIEW code_columns IS 'how each column is encoded, or why it is left out';
COMMENT ON VIEW code_blocks IS 'the blocks of each model, in the order they are preferred';
COMMENT ON VIEW code_progress IS 'running trainings in this database';
COMMENT ON FUNCTION code_train IS 'learn a relation''s joint distribution, for the planner to use';
COMMENT ON FUNCTION code_refresh IS 'bring a model up to date: weights, append, warm, full or auto';
COMMENT ON FUNCTION code_drop IS 'remove a relation''s model; false if it had none';
COMMENT ON FUNCTION code_allow_row_security IS 'let the planner use a model for users under row security';
COMMENT ON FUNCTION code_estimate(regclass, text) IS 'estimated rows for a predicate, not rounded';
COMMENT ON FUNCTION code_explain(regclass, text) IS 'the steps of an estimate, and what is left to PostgreSQL';
COMMENT ON FUNCTION code_evaluate IS 'q-errors of the model and of PostgreSQL against true counts';
COMMENT ON FUNCTION code_advise IS 'tables with correlated columns that PostgreSQL misjudges';
COMMENT ON TABLE code_catalog.notes IS 'declared links, key classes, segments, and choices about tables';
COMMENT ON TABLE code_catalog.activity IS 'rows of code_activity';
COMMENT ON FUNCTION code_catalog.link_rows IS 'rows of code_links';
COMMENT ON FUNCTION code_catalog.shard_report IS 'the size, the model and the links of a shard, as JSON';
COMMENT ON FUNCTION code_catalog.tables_to_train IS 'the tables that code_train_all trains';
COMMENT ON FUNCTION code_catalog.train_again IS 'trains a table with its stored arguments, or with none';
COMMENT ON VIEW code_links IS 'foreign keys and declared links, and whether joins along each are estimated';
COMMENT ON FUNCTION code_catalog.activity_rows IS 'rows of code_activity';
COMMENT ON VIEW code_activity IS 'recent trainings and background jobs, and why each ran';
COMMENT ON PROCEDURE code_train_all IS 'train every large table, and every table linked to one';
COMMENT ON FUNCTION code_link IS 'say that some columns are joined to those of another table';
COMMENT ON FUNCTION code_unlink IS 'remove a declared link; false if there was none';
COMMENT ON FUNCTION code_allow_background IS 'let the background worker train and refresh a table, or not';
COMMENT ON FUNCTION code_estimate(text) IS 'estimated rows of a whole SELECT, which is not run';
COMMENT ON FUNCTION code_explain(text) IS 'who estimated each scan, join, grouping and limit of a statement';
COMMENT ON FUNCTION code_compare IS 'the plans of queries with the models and without, and their work';
COMMENT ON TABLE code_catalog.choices IS 'rows of code_choices';
COMMENT ON FUNCTION code_catalog.statement_rows IS 'rows of code_statements';
COMMENT ON VIEW code_choices IS 'the statements whose plans were fixed with code_choose';
COMMENT ON VIEW code_statements IS 'costly statements that models serve, and what their trials showed';
COMMENT ON FUNCTION code_choose IS 'fix a statement''s plan: code, postgres, or NULL for no choice';
COMMENT ON FUNCTION code_statements_reset IS 'forget the figures and verdicts of code_statements';
