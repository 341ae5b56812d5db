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
END $$;
SELECT pg_catalog.pg_extension_config_dump('code_catalog.dumped_models',
    'WHERE false UNION ALL SELECT * FROM code_catalog.models_to_dump()');

-- It runs as the role that restores, which must be allowed to write the models.
CREATE FUNCTION code_catalog.restore_model() RETURNS trigger
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    INSERT INTO code_catalog.models VALUES (NEW.*);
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
        PERFORM FROM code_catalog.models WHERE relation::oid = ANY (dropped);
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
    sample_rows bigint, under_row_security boolean)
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

-- See src/pg/progress.rs for the parameters.
CREATE VIEW code_progress AS
SELECT pid, relid::regclass AS relation,
       (ARRAY['surveying values', 'counting rows', 'fitting blocks', 'storing the model'])[param18] AS phase,
       param19 AS done, param20 AS total
FROM pg_catalog.pg_stat_get_progress_info('ANALYZE')
WHERE param17 = x'436f4465'::bigint
  AND datid = (SELECT oid FROM pg_catalog.pg_database WHERE datname = pg_catalog.current_database());

GRANT SELECT ON code_models, code_columns, code_blocks, code_progress TO PUBLIC;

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
    sample_rows bigint DEFAULT NULL)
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
    true_counts bigint[] DEFAULT NULL)
    RETURNS TABLE (estimator text, p50 float8, p95 float8, p99 float8, max float8, exact_pct float8,
                   zero_pct float8, evaluated int, planning_us float8, model_us float8)
    LANGUAGE c ROWS 2 AS 'MODULE_PATHNAME';

CREATE FUNCTION code_advise(min_rows bigint DEFAULT 10000)
    RETURNS TABLE (relation regclass, rows bigint, misestimate float8, columns text[],
                   dependencies text[], command text)
    LANGUAGE c ROWS 10 AS 'MODULE_PATHNAME';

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
COMMENT ON FUNCTION code_refresh IS 'bring a model up to date: weights, warm, full or auto';
COMMENT ON FUNCTION code_drop IS 'remove a relation''s model; false if it had none';
COMMENT ON FUNCTION code_allow_row_security IS 'let the planner use a model for users under row security';
COMMENT ON FUNCTION code_estimate IS 'estimated rows for a predicate, not rounded';
COMMENT ON FUNCTION code_explain IS 'the steps of an estimate, and what is left to PostgreSQL';
COMMENT ON FUNCTION code_evaluate IS 'q-errors of the model and of PostgreSQL against true counts';
COMMENT ON FUNCTION code_advise IS 'tables with correlated columns that PostgreSQL misjudges';
