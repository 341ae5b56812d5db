"""The lint that keeps the Rust files' imports flowing one way."""

import subprocess
import sys

import pytest

from support import ROOT


def lint(root, files):
    for name, code in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(code)
    command = [sys.executable, ROOT / "scripts/imports.py", root]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert result.returncode == bool(result.stderr)
    return result.stderr.replace(f"{root}/", "")


def siblings(b):
    """Two files, of which `a` imports `b`."""
    return {
        "src/pg/mod.rs": "mod a; mod b;",
        "src/pg/a.rs": "use super::b::B;",
        "src/pg/b.rs": b,
    }


@pytest.mark.parametrize(
    "code",
    [
        "use super::a::A;",
        "use crate::pg::a::*;",
        "use crate::pg::a as other;",
        "use crate::{pg::{a::{self, A}}};",
        "use super::{\n    a,\n};",
        "fn f() { crate::pg::a::g() }",
        "use crate::pg;\nfn f() { pg::a::g() }",
        'const QUOTE: char = \'"\';\nuse super::a::A;\nconst TEXT: &str = "";',
    ],
)
def test_two_files_that_import_each_other_fail(tmp_path, code):
    message = lint(tmp_path, siblings(code))
    assert message.startswith("circle of imports")
    assert "src/pg/a.rs" in message and "src/pg/b.rs" in message


@pytest.mark.parametrize(
    "code",
    [
        "",
        "// use super::a::A;",
        "/* use super::a::A; */",
        'const TEXT: &str = "crate::pg::a::A";',
        "pub(in crate::pg::a) struct B;",
        "#[cfg(test)]\nmod tests { use crate::pg::a::A; }",
    ],
)
def test_a_mention_is_no_import(tmp_path, code):
    assert lint(tmp_path, siblings(code)) == ""


def test_a_longer_circle_is_named_in_order(tmp_path):
    files = {f"model/src/train/{a}.rs": f"use super::{b}::X;" for a, b in ["ab", "bc", "ca"]}
    message = lint(tmp_path, files | {"model/src/train/mod.rs": ""})
    for a, b in ["ab", "bc", "ca"]:
        assert f"train/{a}.rs -> model/src/train/{b}.rs" in message


def test_a_child_may_not_import_the_parent_that_exports_it(tmp_path):
    files = {"src/pg/mod.rs": "mod a; pub use a::A;", "src/pg/a.rs": "use super::Shared;"}
    assert "circle of imports" in lint(tmp_path, files)


def test_a_folder_may_not_import_a_later_one(tmp_path):
    files = {"src/cache/mod.rs": "use crate::planner::Level;", "src/planner/mod.rs": ""}
    expected = "src/cache/mod.rs imports src/planner/mod.rs, which comes later\n"
    assert lint(tmp_path, files) == expected


def test_a_new_folder_needs_a_place(tmp_path):
    assert lint(tmp_path, {"src/misc/mod.rs": ""}) == "src/misc has no place in LAYERS\n"
