"""Prints results as Markdown tables."""

from collections.abc import Mapping, Sequence

Row = Mapping[str, object]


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
    print("\n".join(f"| {' | '.join(line)} |" for line in lines), flush=True)
