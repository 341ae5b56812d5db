"""Fails if Rust files import each other in a circle, or a folder imports from a later one.

Usage: imports.py [ROOT]

A file imports the file of each module that it names in a path. `mod child;` is no import, but
`pub use child::Item` is, so a child takes what it needs from its siblings and not from its parent.
"""

import re
import sys
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

Module = tuple[str, ...]

# For each crate, its top-level modules. Each imports only from those before it.
LAYERS = {
    "src": """pg ration citus error settings preload columns catalog links cache drift training
              fresh clauses planner guard inspect advisor autopilot functions""",
    "estimate/src": """tuning reason estimate amount index_set memo order table regions segment
                       condition drift novelty scan axis
                       by_class derivation changed_rows filter factors scenario walk group join
                       relation derived race choice""",
    "verdict/src": "tuning side trial ledger schedule case",
    "model/src": """error monitor options merging arrays columns sample keys tensor covering block
                    model format estimate fidelity train""",
}

COMMENT_OR_LITERAL = re.compile(r"""//[^\n]*|/\*.*?\*/|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])'""", re.S)
VISIBILITY = re.compile(r"\bpub\s*\([^)]*\)")
INNERMOST_GROUP = re.compile(r"((?:\w+::)+)\{([^{}]*)\}")
USE = re.compile(r"\buse\s+([^;]+);")
PATH = re.compile(r"(?<![\w:])\w+(?:::\w+)+")
INLINE_TESTS = re.compile(r"#\[cfg\(test\)\]\s*mod \w+ \{.*", re.S)


def modules_of(source: Path) -> dict[Module, Path]:
    def module(file: Path) -> Module:
        parts = file.relative_to(source).with_suffix("").parts
        return parts[:-1] if parts[-1] in ("mod", "lib") else parts

    return {module(file): file for file in sorted(source.rglob("*.rs"))}


def without_groups(tree: str) -> str:
    """`a::{b, c}` as `a::b, a::c`."""

    def spread(group: re.Match[str]) -> str:
        return ", ".join(group[1] + item.strip() for item in group[2].split(",") if item.strip())

    while INNERMOST_GROUP.search(tree):
        tree = INNERMOST_GROUP.sub(spread, tree)
    return tree


def imports_of(own: Module, modules: dict[Module, Path]) -> Iterator[Module]:
    code = VISIBILITY.sub("", COMMENT_OR_LITERAL.sub("", modules[own].read_text()))
    code = USE.sub(lambda use: f"use {without_groups(use[1])};", INLINE_TESTS.sub("", code))
    # The modules that a path may start from: the file's children, and those that it has imported.
    in_scope = {module[-1]: module for module in modules if module and module[:-1] == own}
    in_scope |= {"crate": (), "self": own, "super": own[:-1]}
    for path in PATH.findall(code.replace("::*", "::self")):
        first, *rest = path.split("::")
        if first not in in_scope:
            continue
        module = in_scope[first]
        for name in rest:
            if name == "super":
                module = module[:-1]
            elif (*module, name) in modules:
                module = (*module, name)
            elif name != "self":
                break
        else:
            in_scope.setdefault(module[-1] if module else "crate", module)
        if module != own:
            yield module


def faults(source: Path, layers: list[str]) -> Iterator[str]:
    modules = modules_of(source)
    graph = {module: sorted(set(imports_of(module, modules))) for module in modules}
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        circle = reversed(error.args[1])
        yield "circle of imports: " + " -> ".join(str(modules[module]) for module in circle)

    unlisted = sorted({module[0] for module in modules if module} - set(layers))
    yield from (f"{source / name} has no place in LAYERS" for name in unlisted)
    rank: dict[tuple[str, ...], int] = {(name,): position for position, name in enumerate(layers)}
    for module, imported in graph.items():
        for other in imported:
            if rank.get(other[:1], -1) > rank.get(module[:1], len(layers)):
                yield f"{modules[module]} imports {modules[other]}, which comes later"


def main(root: str = ".") -> str | None:
    found = (faults(Path(root, source), layers.split()) for source, layers in LAYERS.items())
    return "\n".join(fault for crate in found for fault in crate) or None


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
