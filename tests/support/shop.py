"""A generated schema with foreign keys, for the tests of plans.

The first 40 customers are gold and place over a quarter of the orders, which are the large ones.
PostgreSQL takes every customer for an average one.
"""

from client import q_error
from support import nodes

# A number from 0 to 1 that is the same on every run.
DRAW = """CREATE FUNCTION draw(i bigint, salt int) RETURNS float8 LANGUAGE sql IMMUTABLE
          RETURN (hashint8extended(i, salt) & 1048575) / 1048576.0::float8"""
PAIR = """
    CREATE TABLE customers (id int PRIMARY KEY, tier text, region_id int, referrer_id int);
    INSERT INTO customers SELECT i,
        CASE WHEN i <= 40 THEN 'gold' WHEN i <= 1500 THEN 'plain' ELSE 'new' END,
        CASE WHEN i <= 40 THEN 1 ELSE 2 + i % 19 END,
        CASE WHEN i > 100 THEN 1 + floor(100 * draw(i, 1) ^ 3) END
    FROM generate_series(1, 2000) AS i;
    CREATE TABLE orders (id int PRIMARY KEY, customer_id int, payer_id int, size text);
    INSERT INTO orders SELECT i, c, CASE WHEN i % 4 = 0 THEN 1501 + i / 4 % 50 END,
        CASE WHEN c <= 40 THEN 'large' ELSE 'small' END
    FROM generate_series(1, 12000) AS i, int4(1 + floor(1500 * draw(i, 2) ^ 3)) AS c;
    CREATE INDEX ON orders (customer_id);
    ALTER TABLE orders ADD CONSTRAINT placed FOREIGN KEY (customer_id) REFERENCES customers"""
REST = """
    CREATE TABLE regions (id int PRIMARY KEY, name text);
    INSERT INTO regions SELECT i, 'region' || i FROM generate_series(1, 20) AS i;
    CREATE TABLE products (id int PRIMARY KEY, kind text);
    INSERT INTO products SELECT i, CASE WHEN i <= 10 THEN 'bulk' ELSE 'kind' || i % 5 END
    FROM generate_series(1, 400) AS i;
    CREATE TABLE lines (order_id int REFERENCES orders, product_id int REFERENCES products, n int);
    INSERT INTO lines SELECT id,
        CASE size WHEN 'large' THEN 1 + (id + n) % 10 ELSE 11 + id % 390 END, n
    FROM orders, generate_series(1, CASE size WHEN 'large' THEN 5 ELSE 1 END) AS n;
    CREATE TABLE reviews (customer_id int REFERENCES customers, stars int);
    INSERT INTO reviews SELECT c, CASE WHEN c <= 40 THEN 5 ELSE 1 + i % 4 END
    FROM generate_series(1, 3000) AS i, int4(1 + floor(1000 * draw(i, 3) ^ 2)) AS c;
    ALTER TABLE customers ADD FOREIGN KEY (region_id) REFERENCES regions,
        ADD FOREIGN KEY (referrer_id) REFERENCES customers;
    ALTER TABLE orders ADD FOREIGN KEY (payer_id) REFERENCES customers;
    CREATE INDEX ON lines (order_id); CREATE INDEX ON reviews (customer_id)"""
TABLES = ["lines", "customers", "regions", "reviews", "products", "orders"]

JOINED = "customers c JOIN orders o ON o.customer_id = c.id"
GOLD = f"{JOINED} WHERE c.tier = 'gold'"


def train(db, *tables):
    db.run(*(f"SELECT code_train('{table}')" for table in tables))


def create_pair(db, *statements):
    db.run(DRAW, PAIR, *statements, "ANALYZE customers, orders")


def create_all(db):
    db.run(DRAW, PAIR, REST, "VACUUM ANALYZE")
    train(db, *TABLES)


def planned(db, source=GOLD):
    return db.plan(f"SELECT FROM {source}")["Plan Rows"]


def stock(db, source=GOLD):
    with db.stock():
        return planned(db, source)


def counted(db, source=GOLD):
    with db.stock():
        return db.value(f"SELECT count(*) FROM {source}")


def assert_learned(db, source=GOLD, within=1.25):
    """The join's size is right, and PostgreSQL's is not."""
    ours, theirs, truth = planned(db, source), stock(db, source), counted(db, source)
    assert q_error(ours, truth) <= within < q_error(theirs, truth), (ours, theirs, truth)


def assert_no_worse(db, source=GOLD):
    ours, theirs, truth = planned(db, source), stock(db, source), counted(db, source)
    assert q_error(ours, truth) <= 1.25 * q_error(theirs, truth), (ours, theirs, truth)


def find(plan, **properties):
    """The nodes with these properties, as in `find(plan, Node_Type="Sort")`."""
    wanted = {name.replace("_", " "): value for name, value in properties.items()}
    return [node for node in nodes(plan) if wanted.items() <= node.items()]
