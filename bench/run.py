"""Benchmarks the extension in a throwaway server, and prints the results as Markdown."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import accuracy
import overhead
import plans
import plot
import scale
import soak
import studies
import tables
import throwaway
import updates
import workloads
from client import Client
from workloads import Workload

PARTS = ["accuracy", "plans", "studies", "updates", "scale", "overhead", "soak"]
# Nothing may run behind a measurement's back, and compiling thousands of filters does not pay.
QUIET = {"autovacuum": "off", "jit": "off", "max_wal_size": "8GB"}
PRELOADED = {"shared_preload_libraries": "code", "code.auto_refresh": "off"}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    add = parser.add_argument
    add("folder", nargs="?", type=Path, help="has tables/, data/ and workloads/; else dmv is made")
    add("--only", action="append", choices=PARTS, help="run just this part; may be repeated")
    add("--table", action="append", help="compare on just this table; may be repeated")
    add("--rows", type=int, default=1_159_188, help="rows in the generated dmv")
    add("--queries", type=int, default=1000, help="queries in a drawn workload")
    add("--soak", type=int, default=300, metavar="SECONDS", help="length of the soak")
    add("--plot", type=Path, metavar="FILE", help="draw error against latency")
    add("--server", required=True, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.folder and not workload_files(options):
        parser.error(f"{options.folder} has no workloads/TABLE.KIND.tsv to run")
    return options


def workload_files(options: argparse.Namespace) -> dict[str, list[Path]]:
    files: dict[str, list[Path]] = {}
    for path in sorted(options.folder.glob("workloads/*.*.tsv")):
        table = path.name.split(".")[0]
        if not options.table or table in options.table:
            files.setdefault(table, []).append(path)
    return files


def loaded_tables(db: Client, options: argparse.Namespace) -> Iterator[list[Workload]]:
    """Each table's workloads, while that table is loaded."""
    if options.folder:
        for table, paths in workload_files(options).items():
            tables.load(db, options.folder, table)
            yield list(map(Workload.read, paths))
            db.run(f"DROP TABLE {table}")
    else:
        tables.generate_dmv(db, options.rows)
        paper = paper_workload(db, options)
        around_rows = workloads.draw_around_rows(db, "dmv", options.queries)
        yield [paper.where_empty(False), around_rows, paper.where_empty(True)]


def paper_workload(db: Client, options: argparse.Namespace) -> Workload:
    return workloads.draw_like_the_paper(db, "dmv", 3 * options.queries, range(2, 7))


def run_part(part: str, db: Client, options: argparse.Namespace) -> None:
    if part in ("studies", "updates", "scale"):
        tables.generate_dmv(db, options.rows)
    match part:
        case "accuracy":
            all_tables = loaded_tables(db, options)
            comparisons = [accuracy.compare(db, own[0].table, own) for own in all_tables]
            accuracy.report(comparisons)
            if options.plot:
                plot.draw([r for each in comparisons for r in each.results], options.plot)
        case "plans":
            given = options.folder and options.folder / "plans"
            plans.report(db, given if given and given.is_dir() else tables.HERE / "plans")
        case "studies":
            studies.report(db, paper_workload(db, options).where_empty(False))
        case "updates":
            updates.report(db, options.queries)
        case "scale":
            scale.report(db, options.rows)
        case "overhead":
            overhead.report(db)
        case "soak":
            soak.report(db, options.soak)


@contextmanager
def cluster_for(part: str, installation: throwaway.Installation) -> Iterator[Client]:
    settings = {
        "overhead": QUIET | {"max_locks_per_transaction": "256"},
        # The harder case for sharing a model: no shared memory of the library's own.
        "scale": QUIET | {"session_preload_libraries": "code"},
        "soak": soak.SETTINGS,
    }.get(part, QUIET | PRELOADED)
    with throwaway.running(installation, settings) as cluster, Client(cluster) as db:
        db.run("CREATE EXTENSION code")
        yield db


def main() -> None:
    options = parse_arguments()
    throwaway.stop_on_sigterm()
    with throwaway.installed(*map(Path, options.server.split("="))) as installation:
        for part in options.only or PARTS:
            with cluster_for(part, installation) as db:
                run_part(part, db, options)


if __name__ == "__main__":
    main()
