CREATE TABLE orders AS
SELECT i AS id, nullif(i % 10, 9) AS region, nullif(i % 20, 3) AS branch,
       (ARRAY['New', 'paid', 'Packed', 'sent', NULL])[i % 5 + 1] AS status,
       CASE WHEN i % 4 < 3 THEN i % 2 = 0 END AS urgent,
       current_date - i % 10 + time '06:00' * (i % 20 / 10) AS placed, (i % 10)::text::char(2) AS bin
FROM generate_series(1, 2000) AS i;
ANALYZE orders;
SELECT train('orders');

-- NULL logic.
SELECT * FROM compare('orders',
    'region <> 3 AND branch < 10', 'region NOT IN (1, 2) AND branch IN (1, 3, 4, NULL)', 'region NOT IN (1, NULL)',
    $$region = ANY ('{1,2}') AND branch <> ALL ('{1,12}')$$, $$region <> ANY ('{1,2}')$$, $$region = ALL ('{1,1}')$$,
    $$region < ANY ('{1,4}') AND branch >= ALL ('{2,11}')$$, $$region = ALL ('{}')$$, $$region = ANY ('{}')$$,
    'region = ANY (NULL::int[])', 'region IS NULL AND branch IS NOT NULL',
    'region IS DISTINCT FROM 3 AND branch > 8', 'region IS NOT DISTINCT FROM 3 AND branch IS NOT DISTINCT FROM NULL',
    'urgent IS TRUE AND region < 5', 'urgent IS NOT TRUE AND region < 5', 'urgent IS FALSE', 'urgent IS NOT FALSE',
    'urgent IS UNKNOWN AND region = 1', 'urgent = false AND region = 1', '(region > 4) IS NOT TRUE AND branch > 8',
    '(region = 1 OR urgent) IS UNKNOWN', 'NOT (region = 1 AND urgent)', 'NOT (region = 1 OR branch = 2)',
    'region = 1 OR region > 7 OR region IS NULL', $$region = 1 OR branch = 11 OR status = 'paid'$$,
    $$(region = 1 AND branch = 11) OR (status = 'sent' AND NOT urgent)$$,
    '(region < 2 OR urgent) AND (branch > 15 OR status IS NULL)',
    '3 > region AND 10 <= branch', 'region > 1 AND region > 3 AND region <= 7 AND region < 6 AND branch > 9',
    'region NOT BETWEEN 2 AND 7 AND branch BETWEEN SYMMETRIC 12 AND 1', 'region > 5 AND region < 3');

-- Stable expressions, other operators, functions and casts.
SELECT * FROM compare('orders',
    $$placed > now() - interval '2 days' AND placed >= current_date - 1 AND region < 3$$,
    $$region = length(current_schema) AND branch = 6$$,
    $$status LIKE 'pa%' AND region = 1$$, $$status NOT LIKE '%e_' AND region < 5$$, $$status ILIKE 'PA%' AND region = 2$$,
    $$status ~ '^[A-Z]' AND region < 5$$, $$status !~* 'n' AND region < 5$$, $$status LIKE ANY ('{N%,s%}') AND region = 0$$,
    $$'sent' ~ status AND region = 3$$, $$status ^@ 'P' AND region = 2$$,
    $$lower(status) = 'new' AND region = 0$$, $$upper(status) IN ('PAID', 'SENT') AND region = 1$$, $$length(status) > 4 AND region = 2$$,
    $$region::text = '1' AND branch = 11$$, $$region::text LIKE '1%' AND branch = 11$$, $$bin::text = '1' AND branch = 11$$,
    $$placed::date = current_date - 1 AND region = 1$$,
    $$status COLLATE "POSIX" = 'paid' AND region = 1$$, $$status < 'a' COLLATE "POSIX" AND region < 5$$);

-- Arithmetic, and one column against another.
SELECT * FROM compare('orders', 'region = branch', 'region + 1 = 2', 'region = 1 OR branch + 1 = 3');

-- What is left to PostgreSQL.
CREATE FUNCTION slow_equal(int, int) RETURNS boolean LANGUAGE plpgsql IMMUTABLE STRICT AS 'BEGIN RETURN $1 = $2; END';
CREATE OPERATOR === (FUNCTION = slow_equal, LEFTARG = int, RIGHTARG = int);
SELECT * FROM compare('orders', 'region = branch + id', 'region + branch = 2', 'region === 1', 'region = (random() * 0)::int',
    $$ctid = '(0,1)'$$, 'region = 1 OR branch + id = 3', 'region > 1 AND region < (random() * 0)::int + 5');
-- The last one runs into the limit on calls, or on a slow machine that on time.
SELECT replace(estimate, 'it takes too long on the stored values', 'too many alternatives or values') AS estimate FROM compare('orders',
    format('id IN (%s)', (SELECT string_agg(i::text, ',') FROM generate_series(1, 10000) AS i)),
    format('id IN (%s)', (SELECT string_agg(i::text, ',') FROM generate_series(1, 10001) AS i)),
    (SELECT string_agg(format('(id = %s AND branch = %s)', i, i % 20), ' OR ') FROM generate_series(1, 40) AS i),
    (SELECT string_agg(format('id::text ~ ''^%s$''', i), ' OR ') FROM generate_series(1, 2) AS i),
    (SELECT string_agg(format('id::text ~ ''^%s$''', i), ' OR ') FROM generate_series(1, 40) AS i));

-- The rest keeps PostgreSQL's selectivity: 0.5% here.
SELECT code_estimate('orders', 'region = 1 AND branch = 11 AND id + branch = 22')::numeric(9, 3);

-- Planning raises no error that the query would not.
SELECT * FROM compare('orders', $$id < 0 AND status::int = 1$$, $$id < 0 AND lower(status) LIKE 'n\'$$,
                      'region <> 0 AND 100 / region > 20');
SELECT planned($$SELECT FROM orders WHERE (region = current_setting('no.such')::int) IS UNKNOWN$$) > 0 AS planned;
CREATE TABLE extremes AS SELECT i AS id, CASE WHEN i > 1 THEN 5000000000 ELSE 1 END AS big FROM generate_series(1, 10) AS i;
SELECT train('extremes');
SELECT * FROM compare('extremes', 'id = 1 AND big::int = 1');

-- Parameters: a custom plan uses their values, and a generic one keeps core's guess for them only.
PREPARE by_branch(int) AS SELECT FROM orders WHERE region = 1 AND status = 'paid' AND branch = $1;
SELECT planned('EXECUTE by_branch(11)') AS together, planned('EXECUTE by_branch(12)') AS apart;
SET plan_cache_mode = force_generic_plan;
SELECT planned('EXECUTE by_branch(11)') AS generic, 200 * 0.95 / 19 AS expected;
-- A cached plan follows its model.
SELECT code_drop('orders');
SELECT planned('EXECUTE by_branch(11)');
RESET plan_cache_mode;
