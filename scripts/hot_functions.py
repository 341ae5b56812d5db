"""Writes src/hot_functions.txt: the library's functions that planning runs, the commonest first.

Usage: hot_functions.py PG_CONFIG TARBALL     (it needs valgrind)
"""

import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import throwaway

ROOT = Path(__file__).resolve().parent.parent
HEADER = (
    "# Written by scripts/hot_functions.py, for build.rs. A line that is out of date is harmless."
)
# From the cheapest to plan, where the extension's share is the most felt, to the costliest.
QUERIES = [
    "SELECT * FROM planes WHERE id = 7",
    "SELECT * FROM planes WHERE NOT retired",
    "SELECT * FROM flights WHERE month = 3 AND distance > 1000",
    "SELECT * FROM flights WHERE carrier = 'UA' AND dest IN ('SFO', 'MIA') AND plane IS NOT NULL",
    "SELECT * FROM flights WHERE plane = 20 AND time_hour BETWEEN '2013-01-01' AND '2013-02-01'",
    "SELECT * FROM flights WHERE dep_delay > 20 ORDER BY time_hour DESC LIMIT 10",
    "SELECT * FROM flights JOIN planes ON id = plane WHERE retired AND month < 7",
    "SELECT carrier, dest FROM flights WHERE month = 3 GROUP BY 1, 2",
]
# A symbol without its hash also names a generic function's other copies, which may be many.
MAX_BYTES = 64 * 1024
SYMBOL = r"(_ZN\S+17h)[0-9a-f]{16}E"


def trace(cluster: throwaway.Cluster) -> list[str]:
    """A profile of each query's planning, in a backend that plans them all twice."""
    installation, statements = cluster.installation, cluster.home / "statements"
    statements.write_text("".join(f"EXPLAIN {query}\n" for query in 2 * QUERIES))
    cluster.control("stop")
    options = [
        *("--tool=callgrind", "--demangle=no", "--compress-strings=no"),
        *("--toggle-collect=pg_plan_query", "--dump-after=pg_plan_query"),
        f"--callgrind-out-file={cluster.home}/profile",
    ]
    backend: list[str | Path] = [installation.bin / "postgres", "--single", "-D", cluster.data]
    installation.run(
        "/bin/sh", "-c", 'valgrind "$@" postgres <"$0"', statements, *options, *backend
    )
    return [(cluster.home / f"profile.{n + 1}").read_text() for n in range(2 * len(QUERIES))]


def sizes(library: Path) -> Counter[str]:
    listing = subprocess.check_output(["nm", "--print-size", library], text=True)
    total: Counter[str] = Counter()
    for size, symbol in re.findall(rf"(\w+) [tT] {SYMBOL}", listing):
        total[symbol] += int(size, 16)
    return total


def main(pg_config: str, package: str) -> None:
    with (
        throwaway.installed(Path(pg_config), Path(package)) as installation,
        throwaway.running(installation, {"shared_preload_libraries": "code"}) as cluster,
    ):
        steps = ["-c", "CREATE EXTENSION code", "-f", str(ROOT / "tests/flights.sql")]
        steps += ["-c", "CALL code_train_all(min_rows => 0)"]
        psql = ["psql", "-Xq", "-v", "ON_ERROR_STOP=1", "-v", "rows=200000"]
        subprocess.run([*psql, *steps], env=cluster.environment(), check=True)
        profiles, known = trace(cluster), sizes(installation.lib / "code.so")
    first, again = profiles[: len(QUERIES)], profiles[len(QUERIES) :]
    called = [re.findall(f"^fn={SYMBOL}", profile, re.M) for profile in again + first]
    # Small functions share pages if they are neighbours.
    by_size = [sorted(symbols, key=lambda symbol: (known[symbol], symbol)) for symbols in called]
    symbols = dict.fromkeys(symbol for symbols in by_size for symbol in symbols)
    lines = [HEADER, *(symbol for symbol in symbols if 0 < known[symbol] <= MAX_BYTES)]
    (ROOT / "src/hot_functions.txt").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])
