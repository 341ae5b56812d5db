"""Benchmarks the extension in a throwaway server, and prints the results as Markdown."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import accuracy
import busy
import databases
import generated
import groups
import growth
import guard
import hedge
import joins
import many_tables
import overhead
import plans
import plot
import races
import replay
import report
import sampling
import scale
import short
import soak
import studies
import tables
import throwaway
import updates
import workloads
from client import Client
from workloads import Workload

PARTS = [
    *("accuracy", "joins", "groups", "plans", "races", "generated", "studies"),
    *("updates", "growth", "scale", "many", "sampling", "short", "hedge", "guard", "replay"),
    *("overhead", "busy", "soak"),
]
# Nothing may run behind a measurement's back, and compiling thousands of filters does not pay.
QUIET = {"autovacuum": "off", "jit": "off", "max_wal_size": "8GB"}
PRELOADED = {"shared_preload_libraries": "code", "code.auto_refresh": "off"}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    add = parser.add_argument
    add("folder", nargs="?", type=Path, help="has tables/, data/ and workloads/; else dmv is made")
    add(
        "--databases",
        action="append",
        default=[],
        type=Path,
        metavar="FOLDER",
        help="has a schema.sql, or folders that do; may be repeated",
    )
    add("--only", action="append", choices=PARTS, help="run just this part; may be repeated")
    add("--table", action="append", help="compare on just this table; may be repeated")
    add(
        "--estimators",
        type=estimators,
        default=accuracy.ESTIMATORS,
        metavar="LIST",
        help="'code,default' skips the slow 'extended' and 'sample'",
    )
    add("--race", action="append", metavar="NAME", help="race just NAME.sql, or cases; repeatable")
    add("--best", action="append", metavar="NAME", help="force plans here, not on cases and pages")
    add("--timeout", type=int, default=15, metavar="SECONDS", help="for one query of a race")
    add("--first", type=int, metavar="N", help="take just N of each file of whole queries")
    add("--rounds", type=int, default=51, help="rounds of the short queries")
    add("--rows", type=int, default=1_159_188, help="rows in the generated dmv; others follow it")
    add("--queries", type=int, default=1000, help="queries in a drawn workload")
    add("--soak", type=int, default=300, metavar="SECONDS", help="length of the soak")
    add("--minutes", type=float, default=10, help="how long the busy tables are written")
    add("--seeds", type=int, default=10, help="schemas in the part 'generated'")
    add("--tables", type=int, default=5000, help="the most tables in the part 'many'")
    add("--earlier", type=Path, metavar="TARBALL", help="a release for the part 'guard' to match")
    add("--plot", type=Path, metavar="FILE", help="draw error against latency")
    add("--into", type=Path, metavar="PAGE", help="also put the tables into docs/benchmarks.md")
    add("--server", required=True, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.into and not options.into.is_file():
        parser.error(f"{options.into} is not a file")
    for folder in options.databases:
        if not databases.under(folder):
            parser.error(f"{folder} has no schema.sql, and no folder that has one")
    options.databases = [found for given in options.databases for found in databases.under(given)]
    for part in options.only or ["accuracy"]:
        if lacking := missing_input(part, options):
            parser.error(f"the part '{part}' needs {lacking}")
    return options


def estimators(text: str) -> list[str]:
    known = {name.lower(): name for name in accuracy.ESTIMATORS}
    names = text.lower().split(",")
    if not {"code", "default"} <= set(names) <= set(known):
        raise argparse.ArgumentTypeError("give code,default, and optionally extended and sample")
    return [known[name] for name in names]


def missing_input(part: str, options: argparse.Namespace) -> str | None:
    match part:
        case "accuracy" if options.folder and not workload_files(options):
            return f"{options.folder}/workloads/TABLE.KIND.tsv"
        case "groups" if not (options.folder and (options.folder / "groups.tsv").exists()):
            return "a folder with groups.tsv"
    return None


def workload_files(options: argparse.Namespace) -> dict[str, list[Path]]:
    files: dict[str, list[Path]] = {}
    for path in sorted(options.folder.glob("workloads/*.*.tsv")):
        table = path.name.split(".")[0]
        if (not options.table or table in options.table) and not path.match(groups.EXPRESSIONS):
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


def dmv_around_rows(db: Client, options: argparse.Namespace) -> Workload:
    """Loads the folder's dmv if it has that workload, and else generates one."""
    given = options.folder and options.folder / "workloads/dmv.rows.tsv"
    if given and given.exists():
        tables.load(db, options.folder, "dmv")
        return Workload.read(given)
    tables.generate_dmv(db, options.rows)
    return workloads.draw_around_rows(db, "dmv", options.queries)


def run_part(part: str, db: Client, options: argparse.Namespace) -> None:
    if part in ("studies", "updates", "scale"):
        tables.generate_dmv(db, options.rows)
    match part:
        case "accuracy":
            all_tables = loaded_tables(db, options)
            comparisons = [
                accuracy.compare(db, own[0].table, own, options.estimators) for own in all_tables
            ]
            accuracy.report(comparisons)
            if options.plot:
                plot.draw([r for each in comparisons for r in each.results], options.plot)
        case "joins":
            joins.report(db, options.databases, options.first)
        case "groups":
            groups.report(db, options.folder, options.first)
        case "races":
            forced = options.best or ["cases", "pages"]
            rules = races.Rules(options.first, options.timeout, options.race, forced)
            races.report(db, options.databases, rules)
        case "generated":
            generated.report(db, options.seeds, options.rows // 5)
        case "sampling":
            sampling.report(db, dmv_around_rows(db, options))
        case "growth":
            growth.report(db, dmv_around_rows(db, options))
        case "short":
            short.report(db, options.rows, options.rounds)
        case "hedge":
            hedge.report(db, options.rows // 5, options.rounds)
        case "guard":
            guard.report(db, options.rows, options.rounds, options.earlier)
        case "replay":
            rules = races.Rules(options.first, options.timeout, options.race or ["explorer"], [])
            replay.report(db, options.databases, rules)
        case "busy":
            busy.report(db, options.rows // 5, round(60 * options.minutes))
        case "plans":
            given = options.folder and options.folder / "plans"
            plans.report(db, given if given and given.is_dir() else tables.HERE / "plans")
        case "studies":
            studies.report(db, paper_workload(db, options).where_empty(False))
        case "updates":
            updates.report(db, options.queries)
        case "scale":
            scale.report(db, options.rows)
        case "many":
            many_tables.report(db, options.tables)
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
        "busy": busy.SETTINGS,
        "soak": soak.SETTINGS,
    }.get(part, QUIET | PRELOADED)
    with throwaway.running(installation, settings) as cluster, Client(cluster) as db:
        db.run("CREATE EXTENSION code")
        yield db


def main() -> None:
    options = parse_arguments()
    throwaway.stop_on_sigterm()
    with throwaway.installed(*map(Path, options.server.split("="))) as installation:
        for part in options.only or [part for part in PARTS if not missing_input(part, options)]:
            with cluster_for(part, installation) as db:
                run_part(part, db, options)
            if options.into:
                report.write_into(options.into)


if __name__ == "__main__":
    main()
