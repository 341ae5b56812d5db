"""Prints results as Markdown tables, and puts them into the manual."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

Row = Mapping[str, object]

# The lines of each table that has been printed and is not in a page yet, by its title.
printed: dict[str, list[str]] = {}


def cell(value: object) -> str:
    match value:
        case None:
            return ""
        case list() | tuple():
            return " / ".join(map(cell, value))
        case int() | float() if abs(value) >= 100:
            return f"{value:,.0f}"
        case float():
            # A q-error just above 1 is not an exact estimate, and must not read as one.
            return f"{value:.4g}" if 1 < value < 1.1 else f"{value:.3g}"
        case _:
            return str(value)


def print_table(title: str, rows: Sequence[Row]) -> None:
    if not rows:
        return
    names = list(dict.fromkeys(name for row in rows for name in row))
    lines = [names, ["---"] * len(names), *([cell(row.get(n)) for n in names] for row in rows)]
    print(f"\n### {title}\n")
    printed[title] = [f"| {' | '.join(line)} |" for line in lines]
    print(*printed[title], sep="\n", flush=True)


def merged(old: list[str], new: list[str]) -> list[str]:
    """Keeps the old rows that were not measured again, where a row's first cell names it."""

    def by_name(lines: list[str]) -> dict[str, str]:
        return {line.split("|")[1]: line for line in lines}

    if old[:1] != new[:1] or len(by_name(new)) < len(new):
        return new
    return list((by_name(old) | by_name(new)).values())


def write_into(page: Path) -> None:
    """Puts each printed table between the page's lines <!-- TITLE --> and <!-- end -->."""

    def fill(place: re.Match[str]) -> str:
        if place[1] not in printed:
            return place[0]
        lines = merged(place[2].strip().splitlines(), printed[place[1]])
        return "\n".join([f"<!-- {place[1]} -->", *lines, "", "<!-- end -->"])

    page.write_text(re.sub(r"(?s)<!-- ([^\n]+) -->\n(.*?)<!-- end -->", fill, page.read_text()))
    printed.clear()
