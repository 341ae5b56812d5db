-- See code.sql for what each object is for.

-- The view keeps its identity, and with it whatever users have built on it.
ALTER FUNCTION code_catalog.model_rows RENAME TO old_model_rows;
CREATE FUNCTION code_catalog.model_rows() RETURNS TABLE (
    relation regclass, columns int, blocks int, size_bytes bigint, trained_rows bigint,
    trained_at timestamptz, train_seconds float8, changed_fraction float8, state text,
    sample_rows bigint, under_row_security boolean, drift float8, drifted_columns text[],
    reason text)
    LANGUAGE c ROWS 10 AS 'MODULE_PATHNAME', 'code_model_rows';
CREATE OR REPLACE VIEW code_models AS SELECT * FROM code_catalog.model_rows();
DROP FUNCTION code_catalog.old_model_rows;
COMMENT ON FUNCTION code_catalog.model_rows IS 'rows of code_models';
