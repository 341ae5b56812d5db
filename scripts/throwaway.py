"""Throwaway PostgreSQL servers with the extension installed, for the demo, tests and benchmark.

A server is copied to a temporary directory and the extension unpacked there, so the system's
installation and clusters stay as they are.

Usage: throwaway.py PG_CONFIG TARBALL COMMAND...   runs COMMAND with PG* naming a new cluster.
"""

import os
import pwd
import shutil
import signal
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

SUPERUSER = "postgres"
# PostgreSQL refuses to run as root.
SERVER_USER = pwd.getpwnam("nobody") if os.geteuid() == 0 else None


def private_directory(parent: Path | None = None) -> Path:
    directory = Path(tempfile.mkdtemp(prefix="code-", dir=parent))
    if SERVER_USER:
        os.chown(directory, SERVER_USER.pw_uid, SERVER_USER.pw_gid)
    return directory


class Installation:
    """A copy of a server's files under `root`, with the extension from a tarball or a .deb."""

    def __init__(self, pg_config: Path, package: Path, root: Path) -> None:
        options = ["--version", "--bindir", "--pkglibdir", "--sharedir"]
        version, *names = subprocess.check_output([pg_config, *options], text=True).splitlines()
        self.major = int(version.split()[1].split(".")[0])
        self.pg_config, self.package, self.root = pg_config, package, root

        directories = [Path(name) for name in names]
        prefix = directories[0].parent
        if (prefix / "conda-meta").is_dir():
            self.clone_conda_environment(prefix)
        else:
            # A server finds its files relative to its programs.
            unwanted = shutil.ignore_patterns("bitcode", "man", "code.*", "code--*")
            for directory in directories:
                shutil.copytree(directory, self.copy_of(directory), ignore=unwanted)
        self.bin, self.lib, share = map(self.copy_of, directories)
        self.extension = share / "extension"
        self.unpack(package)
        subprocess.run(["chmod", "-R", "go+rX", root], check=True)

    def copy_of(self, directory: Path) -> Path:
        return self.root / directory.relative_to("/")

    def clone_conda_environment(self, prefix: Path) -> None:
        """Its programs have their paths written into them, so a plain copy would not do."""
        create = ["micromamba", "create", "--quiet", "--yes", "--offline", "--always-copy"]
        subprocess.run([*create, "--clone", prefix, "--prefix", self.copy_of(prefix)], check=True)

    def unpack(self, package: Path) -> None:
        if package.suffix == ".deb":
            subprocess.run(["dpkg-deb", "--extract", package, self.root], check=True)
            return
        destinations = {"lib": self.lib, "extension": self.extension}
        with tarfile.open(package) as archive:
            for member in archive:
                path, content = Path(member.name), archive.extractfile(member)
                if content and path.parent.name in destinations:
                    (destinations[path.parent.name] / path.name).write_bytes(content.read())

    def run(
        self, program: str, *arguments: str | Path, cwd: Path | None = None, check: bool = True
    ) -> subprocess.CompletedProcess[str]:
        """Runs one of the server's programs as the user that owns its clusters."""
        environment = {"PATH": f"{self.bin}:{os.defpath}", "PGUSER": SUPERUSER, "LC_ALL": "C"}
        result = subprocess.run(
            [self.bin / program, *arguments],
            cwd=cwd or self.root,
            env=environment,
            user=SERVER_USER and SERVER_USER.pw_uid,
            group=SERVER_USER and SERVER_USER.pw_gid,
            extra_groups=[] if SERVER_USER else None,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            check=False,
        )
        if check and result.returncode:
            raise RuntimeError(f"{program} failed:\n{result.stdout}{result.stderr}")
        return result


class Cluster:
    """A cluster that listens only on a socket in its own private directory."""

    def __init__(self, installation: Installation) -> None:
        self.installation = installation
        self.home = private_directory(installation.root)
        self.data, self.log = self.home / "data", self.home / "log"

    def initialise(self, settings: Mapping[str, str], *options: str) -> None:
        defaults = ["--no-sync", "--auth=trust", "--locale=C", "--encoding=UTF8"]
        self.installation.run("initdb", "-U", SUPERUSER, *defaults, *options, self.data)
        self.configure({"fsync": "off", "timezone": "UTC", **settings})

    def configure(self, settings: Mapping[str, str]) -> None:
        own = {"listen_addresses": "", "unix_socket_directories": str(self.home), "port": "5432"}
        with (self.data / "postgresql.conf").open("a") as file:
            file.writelines(f"{name} = '{value}'\n" for name, value in {**own, **settings}.items())

    def control(self, action: str, *options: str) -> None:
        result = self.installation.run(
            "pg_ctl", action, "--wait", "-D", self.data, "-l", self.log, *options, check=False
        )
        if result.returncode:
            raise RuntimeError(f"pg_ctl {action} failed:\n{result.stderr}{self.log.read_text()}")

    def remove(self) -> None:
        if (self.data / "postmaster.pid").exists():
            self.installation.run("pg_ctl", "stop", "-m", "immediate", "-D", self.data, check=False)
        shutil.rmtree(self.home)

    def address(self, database: str = "postgres", user: str = SUPERUSER) -> str:
        return f"host={self.home} port=5432 dbname={database} user={user}"

    def environment(self, database: str = "postgres") -> dict[str, str]:
        """For a client program, with none of the caller's own PG* variables."""
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("PG")}
        return inherited | {
            "PATH": f"{self.installation.bin}:{os.environ['PATH']}",
            "PGHOST": str(self.home),
            "PGPORT": "5432",
            "PGUSER": SUPERUSER,
            "PGDATABASE": database,
        }


@contextmanager
def installed(pg_config: Path, package: Path) -> Iterator[Installation]:
    root = private_directory()
    try:
        yield Installation(pg_config, package, root)
    finally:
        shutil.rmtree(root)


@contextmanager
def standby_of(primary: Cluster) -> Iterator[Cluster]:
    """A running cluster that streams from `primary`."""
    cluster = Cluster(primary.installation)
    try:
        source = primary.address()
        cluster.installation.run("pg_basebackup", "-NR", "-cfast", "-d", source, "-D", cluster.data)
        cluster.configure({})
        cluster.control("start")
        yield cluster
    finally:
        cluster.remove()


@contextmanager
def running(
    installation: Installation,
    settings: Mapping[str, str],
    *options: str,
    template: Path | None = None,
) -> Iterator[Cluster]:
    """A new cluster: from initdb with `options`, or a copy of the data directory `template`."""
    cluster = Cluster(installation)
    try:
        if template:
            subprocess.run(["cp", "--archive", template, cluster.data], check=True)
            cluster.configure(settings)
        else:
            cluster.initialise(settings, *options)
        cluster.control("start")
        yield cluster
    finally:
        cluster.remove()


def stop_on_sigterm() -> None:
    """So that servers are stopped and removed, as on Ctrl-C."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)


def main(pg_config: str, package: str, *command: str) -> int:
    stop_on_sigterm()
    with (
        installed(Path(pg_config), Path(package)) as installation,
        running(installation, {"shared_preload_libraries": "code"}) as cluster,
    ):
        return subprocess.run(command, env=cluster.environment(), check=False).returncode


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]) if len(sys.argv) > 3 else __doc__)
