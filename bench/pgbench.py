"""Throughput of a script under pgbench."""

import re
import subprocess
import tempfile

from client import Client


def throughput(
    db: Client,
    script: str,
    value: str,
    clients: int,
    seconds: int,
    setting: str = "code.enable",
    protocol: str = "simple",
) -> float:
    """Transactions a second, with `setting` at `value`."""
    environment = db.cluster.environment(db.name) | {"PGOPTIONS": f"-c {setting}={value}"}
    with tempfile.NamedTemporaryFile("w") as file:
        print(script, file=file, flush=True)
        options = [f"--client={clients}", f"--time={seconds}", f"--file={file.name}"]
        command = ["pgbench", "--no-vacuum", f"--protocol={protocol}", *options]
        output = subprocess.check_output(command, env=environment, text=True)
    return float(re.findall(r"tps = ([\d.]+)", output)[0])
