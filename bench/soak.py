"""pgbench clients plan and write, while others train, drop and alter the same tables."""

import re
import statistics
import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from client import Client
from memory import private_megabytes
from report import print_table

CLIENTS = 8
SETTINGS = {"shared_preload_libraries": "code", "autovacuum_naptime": "1"}
SETUP = """
    CREATE TABLE soak (id int, a int, b int, word text) PARTITION BY HASH (id);
    CREATE TABLE soak_0 PARTITION OF soak FOR VALUES WITH (MODULUS 2, REMAINDER 0);
    CREATE TABLE soak_1 PARTITION OF soak FOR VALUES WITH (MODULUS 2, REMAINDER 1);
    INSERT INTO soak SELECT i, i % 50, i % 100, 'w' || i % 200 FROM generate_series(1, 5000) AS i;
    CREATE INDEX ON soak (id);
    CREATE INDEX ON soak (a, b);
    CREATE SEQUENCE soak_trainings;
    SELECT code_train('soak')"""

# Each script with its weight.
SCRIPTS = {
    "SELECT count(*) FROM soak WHERE a = :n AND b = :n AND word LIKE '%1';": 300,
    "SELECT count(*) FROM soak x JOIN soak y USING (id)"
    " WHERE x.a = :n AND (y.b = :n OR y.a < 2);": 100,
    "UPDATE soak SET b = :n WHERE id = :client_id * 100 + :n;": 100,
    "SELECT sum(size_bytes) FROM code_models;": 20,
    "SELECT code_train('soak'), nextval('soak_trainings');": 6,
    "BEGIN;\nSELECT code_train('soak', '{a,b}');\nROLLBACK;": 2,
    "SELECT code_drop('soak');": 2,
    "ALTER TABLE soak ALTER word TYPE varchar;\nALTER TABLE soak ALTER word TYPE text;": 1,
    "ANALYZE soak;": 1,
    "CREATE TABLE own_:client_id AS SELECT :n AS a, 1 AS b;\n"
    "SELECT code_train('own_:client_id');\n"
    "SELECT FROM own_:client_id WHERE a = 1 AND b = 1;\nDROP TABLE own_:client_id;": 2,
}
# Background work giving way is no problem.
EXPECTED = re.compile("canceling autovacuum|lock timeout|skipping (analyze|vacuum)")


@dataclass
class Result:
    transactions: int
    trainings: int
    problems: list[str]
    # The clients' mean private memory, once a second.
    megabytes: list[float]


def run(db: Client, clients: int, seconds: int) -> Result:
    cluster = db.cluster
    with tempfile.TemporaryDirectory() as directory:
        db.run(SETUP)
        log_start = len(cluster.log.read_text())
        command = ["pgbench", "--no-vacuum", f"--client={clients}", f"--time={seconds}"]
        for number, (script, weight) in enumerate(SCRIPTS.items()):
            path = Path(directory, f"{number}.sql")
            path.write_text(f"\\set n random(1, 50)\n{script}\n")
            command.append(f"--file={path}@{weight}")

        megabytes = []
        with (Path(directory) / "output").open("w+") as output:
            environment = cluster.environment(db.name)
            pgbench = subprocess.Popen(command, env=environment, stdout=output, stderr=output)
            backends = "SELECT pid FROM pg_stat_activity WHERE application_name = 'pgbench'"
            while pgbench.poll() is None:
                time.sleep(1)
                sizes = [private_megabytes(pid) for (pid,) in db.rows(backends)]
                if len(sizes) == clients and all(sizes):
                    megabytes.append(sum(sizes) / clients)
            output.seek(0)
            report = output.read()
        trainings = db.value("SELECT nextval('soak_trainings') - 1")

    log = cluster.log.read_text()[log_start:]
    lines = re.findall(r"^.*(?:WARNING|ERROR|FATAL|PANIC|by signal).*$", log, re.MULTILINE)
    problems = [line for line in lines if not EXPECTED.search(line)]
    if pgbench.returncode:
        problems.append(report)
    processed = re.search(r"actually processed: (\d+)", report)
    return Result(int(processed[1]) if processed else 0, trainings, problems, megabytes)


def report(db: Client, seconds: int) -> None:
    result = run(db, CLIENTS, seconds)
    sizes = result.megabytes
    fifths = [sizes[len(sizes) * n // 5 : len(sizes) * (n + 1) // 5] for n in range(5)]
    row = {
        "Clients": CLIENTS,
        "Seconds": seconds,
        "Transactions": result.transactions,
        "Trainings": result.trainings,
        "Errors": len(result.problems),
        "MB a client, by fifth of the run": [statistics.mean(part) for part in fifths if part],
    }
    print_table("Soak", [row])
    if result.problems:
        raise SystemExit("\n".join(result.problems))
