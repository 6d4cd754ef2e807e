"""A throw-away PostgreSQL cluster on a free loopback port."""

import os
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path
from typing import Any, Self

import psycopg
from psycopg import sql

from monitor.bus.embedded.ports import free_port
from monitor.errors import MonitorError
from monitor.trials.processes import wait_until


def find_postgres() -> Path | None:
    """The folder of the server's programs, which Debian keeps off the path."""
    on_path = shutil.which("initdb")
    installed = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
    return Path(on_path).parent if on_path else installed[-1].parent if installed else None


class Postgres:
    def __init__(self, port: int = 0) -> None:
        if (programs := find_postgres()) is None:
            raise MonitorError("PostgreSQL is not installed")
        self._programs = programs
        self.port = port or free_port()
        self.process: subprocess.Popen[bytes] | None = None
        # The server refuses to run as root.
        self._user: dict[str, Any] = {"user": "nobody"} if os.geteuid() == 0 else {}

    def __enter__(self) -> Self:
        self.folder = Path(tempfile.mkdtemp(prefix="postgres-"))
        if self._user:
            shutil.chown(self.folder, "nobody")
        options = ["-D", "data", "-U", "monitor", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync"]
        subprocess.run(
            [self._programs / "initdb", *options],
            cwd=self.folder,
            check=True,
            capture_output=True,
            **self._user,
        )
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.crash()
        shutil.rmtree(self.folder, ignore_errors=True)

    def start(self) -> None:
        options = ["-D", "data", "-h", "127.0.0.1", "-p", str(self.port), "-k", ""]
        with (self.folder / "log").open("a") as log:
            self.process = subprocess.Popen(
                [self._programs / "postgres", *options], cwd=self.folder, stderr=log, **self._user
            )
        wait_until(self._answers, "PostgreSQL to start")

    def crash(self) -> None:
        """Stop with no checkpoint, so that the next start recovers from the log."""
        if self.process is not None and self.process.poll() is None:
            self.process.send_signal(signal.SIGQUIT)
            self.process.wait()

    def url(self, database: str = "postgres") -> str:
        return f"postgresql://monitor@127.0.0.1:{self.port}/{database}"

    def create_database(self, name: str, encoding: str = "UTF8") -> str:
        command = sql.SQL("CREATE DATABASE {} TEMPLATE template0 ENCODING {}")
        with psycopg.connect(self.url(), autocommit=True) as connection:
            connection.execute(command.format(sql.Identifier(name), encoding))
        return self.url(name)

    def _answers(self) -> bool:
        if self.process is None or self.process.poll() is not None:
            raise MonitorError(f"PostgreSQL stopped: {(self.folder / 'log').read_text()[-1000:]}")
        try:
            psycopg.connect(self.url()).close()
        except psycopg.OperationalError:
            return False
        return True
