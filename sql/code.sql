-- The extension's objects. A change here needs an upgrade script: see docs/contributing.md.

-- Internals. A model holds column values, so this schema is closed to everyone but its owner.
CREATE SCHEMA code_catalog;

-- Like regclass, these hold numbers and print names, so that a dump finds its tables and columns.
CREATE TYPE code_catalog.relation_ref;
CREATE FUNCTION code_catalog.relation_ref_in(cstring) RETURNS code_catalog.relation_ref
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'code_relation_ref_in';
CREATE FUNCTION code_catalog.relation_ref_out(code_catalog.relation_ref) RETURNS cstring
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'code_relation_ref_out';
CREATE TYPE code_catalog.relation_ref (
    INPUT = code_catalog.relation_ref_in, OUTPUT = code_catalog.relation_ref_out, LIKE = oid);
CREATE CAST (code_catalog.relation_ref AS oid) WITHOUT FUNCTION AS IMPLICIT;

CREATE TYPE code_catalog.column_ref;
CREATE FUNCTION code_catalog.column_ref_in(cstring) RETURNS code_catalog.column_ref
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'code_column_ref_in';
CREATE FUNCTION code_catalog.column_ref_out(code_catalog.column_ref) RETURNS cstring
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'code_column_ref_out';
CREATE TYPE code_catalog.column_ref (
    INPUT = code_catalog.column_ref_in, OUTPUT = code_catalog.column_ref_out, LIKE = int8);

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
SELECT pg_catalog.pg_extension_config_dump('code_catalog.models',
    $$WHERE relation::oid IN (SELECT oid FROM pg_catalog.pg_class WHERE relpersistence <> 't')$$);

-- ALTER DEFAULT PRIVILEGES may have opened them.
DO $$
DECLARE
    grantee text;
BEGIN
    FOR grantee IN
        SELECT DISTINCT CASE a.grantee WHEN 0 THEN 'PUBLIC' ELSE a.grantee::regrole::text END
        FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace,
             aclexplode(array_cat(c.relacl, n.nspacl)) a
        WHERE c.oid = 'code_catalog.models'::regclass::oid AND a.grantee <> c.relowner
    LOOP
        EXECUTE format('REVOKE ALL ON code_catalog.models FROM %s', grantee);
        EXECUTE format('REVOKE ALL ON SCHEMA code_catalog FROM %s', grantee);
    END LOOP;
END $$;

DO $$
BEGIN
    IF EXISTS (SELECT FROM pg_publication WHERE puballtables) THEN
        RAISE WARNING 'a publication of all tables now includes code_catalog.models'
            USING HINT = 'Create the extension on each subscriber before you train a model.';
    END IF;
END $$;

CREATE FUNCTION code_catalog.changed() RETURNS trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'code_catalog_changed';
CREATE TRIGGER changed AFTER INSERT OR UPDATE OR DELETE OR TRUNCATE ON code_catalog.models
    FOR EACH STATEMENT EXECUTE FUNCTION code_catalog.changed();
-- A logical subscriber fires only row triggers.
CREATE TRIGGER replicated AFTER INSERT OR UPDATE OR DELETE ON code_catalog.models
    FOR EACH ROW EXECUTE FUNCTION code_catalog.changed();
ALTER TABLE code_catalog.models ENABLE REPLICA TRIGGER replicated;

-- In PL/pgSQL, so that dropping a table without a model never needs the library.
CREATE FUNCTION code_catalog.forget_dropped() RETURNS event_trigger
    LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    dropped oid[] := ARRAY(SELECT objid FROM pg_event_trigger_dropped_objects()
                           WHERE classid = 'pg_class'::regclass AND objsubid = 0);
BEGIN
    IF EXISTS (SELECT FROM code_catalog.models WHERE relation::oid = ANY (dropped)) THEN
        DELETE FROM code_catalog.models WHERE relation::oid = ANY (dropped);
    END IF;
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
COMMENT ON FUNCTION code_catalog.changed IS 'makes every connection reread the models';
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
