-- See code.sql for what each object is for.

DO $$
BEGIN
    IF EXISTS (SELECT FROM pg_publication WHERE puballtables) THEN
        RAISE WARNING 'a publication of all tables now includes more tables of code_catalog'
            USING HINT = 'Update the extension on each subscriber before you refresh its subscription.';
    END IF;
END $$;

CREATE FUNCTION code_catalog.relation_ref_recv(internal) RETURNS code_catalog.relation_ref
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'code_relation_ref_in';
CREATE FUNCTION code_catalog.relation_ref_send(code_catalog.relation_ref) RETURNS bytea
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'code_relation_ref_out';
ALTER TYPE code_catalog.relation_ref
    SET (RECEIVE = code_catalog.relation_ref_recv, SEND = code_catalog.relation_ref_send);

CREATE FUNCTION code_catalog.column_ref_recv(internal) RETURNS code_catalog.column_ref
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'code_column_ref_in';
CREATE FUNCTION code_catalog.column_ref_send(code_catalog.column_ref) RETURNS bytea
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'code_column_ref_out';
ALTER TYPE code_catalog.column_ref
    SET (RECEIVE = code_catalog.column_ref_recv, SEND = code_catalog.column_ref_send);

-- Leaving the extension is the only way for a table to stop being dumped with it.
ALTER EXTENSION code DROP TABLE code_catalog.models;
ALTER EXTENSION code ADD TABLE code_catalog.models;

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

-- ALTER DEFAULT PRIVILEGES may have opened the new tables.
DO $$
DECLARE
    grant_ record;
BEGIN
    FOR grant_ IN
        SELECT DISTINCT c.oid::regclass AS relation,
               CASE a.grantee WHEN 0 THEN 'PUBLIC' ELSE a.grantee::regrole::text END AS grantee
        FROM pg_class c, aclexplode(c.relacl) a
        WHERE c.relnamespace = 'code_catalog'::regnamespace::oid AND a.grantee <> c.relowner
          AND c.relname IN ('dumped_models', 'notes', 'activity')
    LOOP
        EXECUTE format('REVOKE ALL ON %s FROM %s', grant_.relation, grant_.grantee);
    END LOOP;
END $$;
GRANT USAGE ON SCHEMA code_catalog TO PUBLIC;
GRANT SELECT, INSERT ON code_catalog.dumped_models TO PUBLIC;

DROP TRIGGER changed ON code_catalog.models;
DROP TRIGGER replicated ON code_catalog.models;
CREATE TRIGGER changed AFTER INSERT OR UPDATE OR DELETE ON code_catalog.models
    FOR EACH ROW EXECUTE FUNCTION code_catalog.changed();
CREATE TRIGGER truncated AFTER TRUNCATE ON code_catalog.models
    FOR EACH STATEMENT EXECUTE FUNCTION code_catalog.changed();
ALTER TABLE code_catalog.models ENABLE ALWAYS TRIGGER changed, ENABLE ALWAYS TRIGGER truncated;

CREATE FUNCTION code_catalog.forget(dropped oid[]) RETURNS void
    LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'code_forget';
REVOKE ALL ON FUNCTION code_catalog.forget, code_catalog.changed FROM PUBLIC;

CREATE OR REPLACE FUNCTION code_catalog.forget_dropped() RETURNS event_trigger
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

-- The view keeps its identity, and with it whatever users have built on it.
ALTER FUNCTION code_catalog.model_rows RENAME TO old_model_rows;
CREATE FUNCTION code_catalog.model_rows() RETURNS TABLE (
    relation regclass, columns int, blocks int, size_bytes bigint, trained_rows bigint,
    trained_at timestamptz, train_seconds float8, changed_fraction float8, state text,
    sample_rows bigint, under_row_security boolean, drift float8, drifted_columns text[])
    LANGUAGE c ROWS 10 AS 'MODULE_PATHNAME', 'code_model_rows';
CREATE OR REPLACE VIEW code_models AS SELECT * FROM code_catalog.model_rows();
DROP FUNCTION code_catalog.old_model_rows;

CREATE FUNCTION code_catalog.link_rows() RETURNS TABLE (
    relation regclass, columns text[], target regclass, target_columns text[], source text,
    state text, reason text)
    LANGUAGE c ROWS 100 AS 'MODULE_PATHNAME', 'code_link_rows';
CREATE VIEW code_links AS SELECT * FROM code_catalog.link_rows();

CREATE VIEW code_activity WITH (security_barrier) AS
SELECT relation::oid::regclass AS relation, started_at, seconds, mode, reason, error
FROM code_catalog.activity
WHERE pg_catalog.has_table_privilege(relation::oid, 'SELECT')
  AND NOT pg_catalog.row_security_active(relation::oid);

GRANT SELECT ON code_links, code_activity TO PUBLIC;

-- No command adds an argument, so these two are replaced. Their grants are carried over. If a
-- user's view or function calls one, the old one stays for it under another name.
ALTER FUNCTION code_train RENAME TO code_train_0_1;
ALTER FUNCTION code_evaluate RENAME TO code_evaluate_0_1;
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
CREATE FUNCTION code_evaluate(
    relation regclass,
    predicates text[] DEFAULT NULL,
    queries int DEFAULT 200,
    true_counts bigint[] DEFAULT NULL,
    joins int DEFAULT 0)
    RETURNS TABLE (estimator text, p50 float8, p95 float8, p99 float8, max float8, exact_pct float8,
                   zero_pct float8, evaluated int, planning_us float8, model_us float8)
    LANGUAGE c ROWS 2 AS 'MODULE_PATHNAME';
DO $$
DECLARE
    old record;
    grant_ record;
BEGIN
    FOR old IN
        SELECT p.oid::regprocedure AS signature, p.proacl, n.oid::regprocedure AS successor
        FROM pg_proc p JOIN pg_proc n ON n.pronamespace = p.pronamespace AND n.proname::text || '_0_1' = p.proname::text
        WHERE p.oid IN ('code_train_0_1'::regproc::oid, 'code_evaluate_0_1'::regproc::oid) AND n.prosrc = p.prosrc
    LOOP
        IF old.proacl IS NOT NULL THEN
            EXECUTE format('REVOKE ALL ON FUNCTION %s FROM PUBLIC', old.successor);
        END IF;
        FOR grant_ IN SELECT * FROM aclexplode(old.proacl) LOOP
            EXECUTE format('GRANT EXECUTE ON FUNCTION %s TO %s %s', old.successor,
                           CASE grant_.grantee WHEN 0 THEN 'PUBLIC' ELSE grant_.grantee::regrole::text END,
                           CASE WHEN grant_.is_grantable THEN 'WITH GRANT OPTION' END);
        END LOOP;
        BEGIN
            EXECUTE format('DROP FUNCTION %s', old.signature);
        EXCEPTION WHEN dependent_objects_still_exist THEN
            -- As the user's own function, it is dumped with what calls it.
            EXECUTE format('ALTER EXTENSION code DROP FUNCTION %s', old.signature);
        END;
    END LOOP;
END $$;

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

CREATE FUNCTION code_compare(queries text[], run boolean DEFAULT false)
    RETURNS TABLE (query text, plan_differs boolean, postgres_plan text, code_plan text,
                   postgres_ms float8, code_ms float8, postgres_buffers bigint, code_buffers bigint,
                   note text)
    LANGUAGE c ROWS 10 AS 'MODULE_PATHNAME';

COMMENT ON FUNCTION code_catalog.relation_ref_recv IS 'I/O';
COMMENT ON FUNCTION code_catalog.relation_ref_send IS 'I/O';
COMMENT ON FUNCTION code_catalog.column_ref_recv IS 'I/O';
COMMENT ON FUNCTION code_catalog.column_ref_send IS 'I/O';
COMMENT ON TABLE code_catalog.dumped_models IS 'carries the models in and out of dumps';
COMMENT ON FUNCTION code_catalog.models_to_dump IS 'the models, if the current user may read them';
COMMENT ON FUNCTION code_catalog.restore_model IS 'stores a model from a dump';
COMMENT ON FUNCTION code_catalog.forget IS 'removes the models of those relations that are gone';
COMMENT ON FUNCTION code_catalog.changed IS 'makes every connection reread a model';
COMMENT ON FUNCTION code_catalog.model_rows IS 'rows of code_models';
COMMENT ON FUNCTION code_train IS 'learn a relation''s joint distribution, for the planner to use';
COMMENT ON FUNCTION code_evaluate IS 'q-errors of the model and of PostgreSQL against true counts';
COMMENT ON TABLE code_catalog.notes IS 'declared links, key classes, and choices about tables';
COMMENT ON TABLE code_catalog.activity IS 'rows of code_activity';
COMMENT ON FUNCTION code_catalog.link_rows IS 'rows of code_links';
COMMENT ON FUNCTION code_catalog.tables_to_train IS 'the tables that code_train_all trains';
COMMENT ON FUNCTION code_catalog.train_again IS 'trains a table with its stored arguments, or with none';
COMMENT ON VIEW code_links IS 'foreign keys and declared links, and whether joins along each are estimated';
COMMENT ON VIEW code_activity IS 'what the background worker did lately, and why';
COMMENT ON PROCEDURE code_train_all IS 'train every large table, and every table linked to one';
COMMENT ON FUNCTION code_link IS 'say that some columns are joined to those of another table';
COMMENT ON FUNCTION code_unlink IS 'remove a declared link; false if there was none';
COMMENT ON FUNCTION code_allow_background IS 'let the background worker train and refresh a table, or not';
COMMENT ON FUNCTION code_estimate(text) IS 'estimated rows of a whole SELECT, which is not run';
COMMENT ON FUNCTION code_explain(text) IS 'who estimated each scan, join, grouping and limit of a SELECT';
COMMENT ON FUNCTION code_compare IS 'the plans of queries with the models and without, and their work';
