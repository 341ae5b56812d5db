-- See code.sql for what each object is for.

DO $$
BEGIN
    IF EXISTS (SELECT FROM pg_publication WHERE puballtables) THEN
        RAISE WARNING 'a publication of all tables now includes more tables of code_catalog'
            USING HINT = 'Update the extension on each subscriber before you refresh its subscription.';
    END IF;
END $$;

-- The view keeps its identity, and with it whatever users have built on it.
ALTER FUNCTION code_catalog.model_rows RENAME TO old_model_rows;
CREATE FUNCTION code_catalog.model_rows() RETURNS TABLE (
    relation regclass, columns int, blocks int, size_bytes bigint, trained_rows bigint,
    trained_at timestamptz, train_seconds float8, changed_fraction float8, state text,
    sample_rows bigint, under_row_security boolean, drift float8, drifted_columns text[],
    reason text, segments int)
    LANGUAGE c ROWS 10 AS 'MODULE_PATHNAME', 'code_model_rows';
CREATE OR REPLACE VIEW code_models AS SELECT * FROM code_catalog.model_rows();
DROP FUNCTION code_catalog.old_model_rows;
COMMENT ON FUNCTION code_catalog.model_rows IS 'rows of code_models';

-- No command adds an argument, so this is replaced. Its grants are carried over. If a user's view or
-- function calls it, the old one stays for that under another name.
ALTER FUNCTION code_compare RENAME TO code_compare_0_2;
CREATE FUNCTION code_compare(queries text[], run boolean DEFAULT false, timeout interval DEFAULT NULL)
    RETURNS TABLE (query text, plan_differs boolean, postgres_plan text, code_plan text,
                   postgres_ms float8, code_ms float8, postgres_buffers bigint, code_buffers bigint,
                   note text, postgres_work bigint, code_work bigint, parameters text[], draws text)
    LANGUAGE c ROWS 10 AS 'MODULE_PATHNAME';
DO $$
DECLARE
    privileges aclitem[] := (SELECT proacl FROM pg_proc WHERE oid = 'code_compare_0_2'::regproc);
    grant_ record;
BEGIN
    IF privileges IS NOT NULL THEN
        REVOKE ALL ON FUNCTION code_compare FROM PUBLIC;
    END IF;
    FOR grant_ IN SELECT * FROM aclexplode(privileges) LOOP
        EXECUTE format('GRANT EXECUTE ON FUNCTION code_compare TO %s %s',
                       CASE grant_.grantee WHEN 0 THEN 'PUBLIC' ELSE grant_.grantee::regrole::text END,
                       CASE WHEN grant_.is_grantable THEN 'WITH GRANT OPTION' END);
    END LOOP;
    BEGIN
        DROP FUNCTION code_compare_0_2;
    EXCEPTION WHEN dependent_objects_still_exist THEN
        -- As the user's own function, it is dumped with what calls it.
        ALTER EXTENSION code DROP FUNCTION code_compare_0_2;
    END;
END $$;
COMMENT ON FUNCTION code_compare IS 'the plans of queries with the models and without, and their work';
COMMENT ON FUNCTION code_explain(text) IS 'who estimated each scan, join, grouping and limit of a statement';

CREATE TABLE code_catalog.choices (
    queryid   bigint      PRIMARY KEY,
    plan      text        NOT NULL,
    chosen_at timestamptz NOT NULL
);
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

COMMENT ON TABLE code_catalog.choices IS 'rows of code_choices';
COMMENT ON FUNCTION code_catalog.statement_rows IS 'rows of code_statements';
COMMENT ON VIEW code_choices IS 'the statements whose plans were fixed with code_choose';
COMMENT ON VIEW code_statements IS 'costly statements that models serve, and what their trials showed';
COMMENT ON FUNCTION code_choose IS 'fix a statement''s plan: code, postgres, or NULL for no choice';
COMMENT ON FUNCTION code_statements_reset IS 'forget the figures and verdicts of code_statements';

CREATE FUNCTION code_catalog.activity_rows() RETURNS TABLE (
    relation regclass, started_at timestamptz, seconds float8, mode text, reason text, error text)
    LANGUAGE c ROWS 100 AS 'MODULE_PATHNAME', 'code_activity_rows';
CREATE OR REPLACE VIEW code_activity AS SELECT * FROM code_catalog.activity_rows();
COMMENT ON FUNCTION code_catalog.activity_rows IS 'rows of code_activity';
COMMENT ON VIEW code_activity IS 'recent trainings and background jobs, and why each ran';

CREATE TRIGGER changed AFTER INSERT OR UPDATE OR DELETE ON code_catalog.notes
    FOR EACH ROW EXECUTE FUNCTION code_catalog.changed();
ALTER TABLE code_catalog.notes ENABLE ALWAYS TRIGGER changed;
COMMENT ON TABLE code_catalog.notes IS 'declared links, key classes, segments, and choices about tables';
COMMENT ON FUNCTION code_refresh IS 'bring a model up to date: weights, append, warm, full or auto';

CREATE FUNCTION code_catalog.shard_report(shard regclass) RETURNS text
    LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'code_shard_report';
COMMENT ON FUNCTION code_catalog.shard_report IS 'the size, the model and the links of a shard, as JSON';
