"""Throughput of a script under pgbench."""

import re
import subprocess
import tempfile

from client import Client


def throughput(db: Client, script: str, enable: str, seconds: int) -> float:
    """Transactions a second of one client, with `code.enable` as given."""
    environment = db.cluster.environment(db.name) | {"PGOPTIONS": f"-c code.enable={enable}"}
    with tempfile.NamedTemporaryFile("w") as file:
        print(script, file=file, flush=True)
        command = ["pgbench", "--no-vacuum", f"--time={seconds}", f"--file={file.name}"]
        output = subprocess.check_output(command, env=environment, text=True)
    return float(re.findall(r"tps = ([\d.]+)", output)[0])
