"""Runs pg_regress/. With ACCEPT=1 in the environment, its output becomes the expected one."""

import os
import shutil
import subprocess

import pytest

from support import ROOT

SUITE = ROOT / "pg_regress"
TESTS = sorted(path.stem for path in SUITE.glob("sql/*.sql") if path.stem != "setup")


@pytest.mark.parametrize("name", TESTS)
def test_regress(shared_cluster, tmp_path, name):
    installation = shared_cluster.installation
    result = subprocess.run(
        [
            installation.lib / "pgxs/src/test/regress/pg_regress",
            f"--bindir={installation.bin}",
            f"--inputdir={SUITE}",
            f"--outputdir={tmp_path}",
            "setup",
            name,
        ],
        env=shared_cluster.environment(),
        check=False,
    )
    if os.environ.get("ACCEPT"):
        shutil.copytree(tmp_path / "results", SUITE / "expected", dirs_exist_ok=True)
    differences = tmp_path / "regression.diffs"
    assert result.returncode == 0, differences.read_text() if differences.exists() else ""
