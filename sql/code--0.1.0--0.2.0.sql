-- See code.sql for what each object is for.

DO $$
BEGIN
    IF EXISTS (SELECT FROM pg_publication WHERE puballtables) THEN
        RAISE WARNING 'a publication of all tables now includes code_catalog.dumped_models'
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

CREATE FUNCTION code_catalog.restore_model() RETURNS trigger
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    INSERT INTO code_catalog.models VALUES (NEW.*);
    RETURN NULL;
END $$;
CREATE TRIGGER restore_model BEFORE INSERT ON code_catalog.dumped_models
    FOR EACH ROW EXECUTE FUNCTION code_catalog.restore_model();
ALTER TABLE code_catalog.dumped_models ENABLE ALWAYS TRIGGER restore_model;

-- ALTER DEFAULT PRIVILEGES may have opened it.
DO $$
DECLARE
    grantee regrole;
BEGIN
    FOR grantee IN
        SELECT DISTINCT a.grantee FROM pg_class c, aclexplode(c.relacl) a
        WHERE c.oid = 'code_catalog.dumped_models'::regclass::oid AND a.grantee NOT IN (0, c.relowner)
    LOOP
        EXECUTE format('REVOKE ALL ON code_catalog.dumped_models FROM %s', grantee);
    END LOOP;
END $$;
REVOKE ALL ON code_catalog.dumped_models FROM PUBLIC;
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
        PERFORM FROM code_catalog.models WHERE relation::oid = ANY (dropped);
        IF NOT FOUND THEN
            RETURN;
        END IF;
    END IF;
    PERFORM code_catalog.forget(dropped);
EXCEPTION WHEN lock_not_available OR undefined_file THEN
    -- The next training, or the background worker, removes what is left.
END $$;

COMMENT ON FUNCTION code_catalog.relation_ref_recv IS 'I/O';
COMMENT ON FUNCTION code_catalog.relation_ref_send IS 'I/O';
COMMENT ON FUNCTION code_catalog.column_ref_recv IS 'I/O';
COMMENT ON FUNCTION code_catalog.column_ref_send IS 'I/O';
COMMENT ON TABLE code_catalog.dumped_models IS 'carries the models in and out of dumps';
COMMENT ON FUNCTION code_catalog.models_to_dump IS 'the models, if the current user may read them';
COMMENT ON FUNCTION code_catalog.restore_model IS 'stores a model from a dump';
COMMENT ON FUNCTION code_catalog.forget IS 'removes the models of those relations that are gone';
COMMENT ON FUNCTION code_catalog.changed IS 'makes every connection reread a model';
