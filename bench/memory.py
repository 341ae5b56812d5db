"""Memory of server processes, from Linux's /proc."""

import re
from pathlib import Path


def _status_megabytes(pid: int, field: str) -> float:
    try:
        found = re.search(rf"{field}:\s+(\d+) kB", Path(f"/proc/{pid}/status").read_text())
    except (FileNotFoundError, ProcessLookupError):
        return 0.0
    return int(found[1]) / 1024 if found else 0.0


def private_megabytes(pid: int) -> float:
    """Resident memory that belongs to neither a file nor a shared segment."""
    return _status_megabytes(pid, "RssAnon")


def peak_megabytes(pid: int) -> float:
    """The most memory that was ever resident, less the shared buffers that are now."""
    return _status_megabytes(pid, "VmHWM") - _status_megabytes(pid, "RssShmem")
