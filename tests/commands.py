"""Run the real command in a process of its own."""

import subprocess
import sys

COMMAND = [sys.executable, "-m", "monitor"]


def run_command(*arguments, expect=0, **options):
    done = subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, encoding="utf-8", **options)
    assert done.returncode == expect, done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done
