CREATE EXTENSION code;
CREATE EXTENSION citext;

CREATE FUNCTION plan_of(query text) RETURNS jsonb LANGUAGE plpgsql AS $$
DECLARE
    plan json;
BEGIN
    EXECUTE 'EXPLAIN (FORMAT JSON) ' || query INTO plan;
    RETURN plan -> 0 -> 'Plan';
END $$;

CREATE FUNCTION planned(query text) RETURNS bigint LANGUAGE sql
RETURN (plan_of(query) ->> 'Plan Rows')::numeric;

CREATE FUNCTION planned_by_core(query text) RETURNS bigint LANGUAGE sql SET code.enable = off
RETURN planned(query);

-- A plan's scans and joins, in a form that every PostgreSQL version shares.
CREATE FUNCTION nodes(query text) RETURNS TABLE (node text, "on" text, rows bigint) LANGUAGE sql AS $$
    SELECT n ->> 'Node Type', coalesce(n ->> 'Index Name', n ->> 'Relation Name'), (n ->> 'Plan Rows')::numeric
    FROM jsonb_path_query(plan_of(query), 'strict $.** ? (@."Node Type" like_regex "Scan|Join|Loop|Append")') AS n
$$;

-- EXPLAIN's rows beside the true count, or else why some clause is left to PostgreSQL.
CREATE FUNCTION compare(relation regclass, VARIADIC predicates text[])
RETURNS TABLE (predicate text, actual bigint, estimate text) LANGUAGE plpgsql AS $$
DECLARE
    query text;
    scans int;
BEGIN
    FOREACH predicate IN ARRAY predicates LOOP
        query := format('SELECT FROM %s WHERE %s', relation, predicate);
        EXECUTE format('SELECT count(*) FROM (%s) AS q', query) INTO actual;
        SELECT string_agg(DISTINCT substring(note FROM 'left to PostgreSQL: (.*)'), '; '), count(DISTINCT "table")
        INTO estimate, scans FROM code_explain(relation, predicate);
        estimate := coalesce(estimate, round(code_estimate(relation, predicate))::text);
        -- The planner rounds each scan, and never to less than a row.
        ASSERT abs(planned(query) - code_estimate(relation, predicate)) <= greatest(scans, 1), predicate;
        RETURN NEXT;
    END LOOP;
END $$;

-- Trains without the output that differs from run to run.
CREATE FUNCTION train(relation regclass) RETURNS text LANGUAGE sql SET client_min_messages = warning
RETURN (code_train(relation)).state;

-- Each statement's SQLSTATE, message and hint.
CREATE FUNCTION errors(VARIADIC statements text[]) RETURNS SETOF text LANGUAGE plpgsql AS $$
DECLARE
    statement text;
    hint text;
BEGIN
    FOREACH statement IN ARRAY statements LOOP
        BEGIN
            EXECUTE statement;
            RETURN NEXT statement || E'\n  succeeded';
        EXCEPTION WHEN OTHERS THEN
            GET STACKED DIAGNOSTICS hint = PG_EXCEPTION_HINT;
            RETURN NEXT concat_ws(E'\n  ', statement, SQLSTATE || ': ' || SQLERRM, nullif(hint, ''));
        END;
    END LOOP;
END $$;
