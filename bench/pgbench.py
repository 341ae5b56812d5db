"""Throughput of a script under pgbench."""

import re
import subprocess
import tempfile

from client import Client


def throughput(db: Client, script: str, enable: str, clients: int, seconds: int) -> float:
    """Transactions a second, unprepared, with code.enable as given."""
    environment = db.cluster.environment(db.name) | {"PGOPTIONS": f"-c code.enable={enable}"}
    with tempfile.NamedTemporaryFile("w") as file:
        print(script, file=file, flush=True)
        options = [f"--client={clients}", f"--time={seconds}", f"--file={file.name}"]
        command = ["pgbench", "--no-vacuum", *options]
        output = subprocess.check_output(command, env=environment, text=True)
    return float(re.findall(r"tps = ([\d.]+)", output)[0])
