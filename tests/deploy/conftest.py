import shutil
import subprocess
from pathlib import Path

import pytest

from monitor.trials.mosquitto import find_mosquitto

DEPLOY = Path(__file__).parents[2] / "deploy"


def tool(name, *arguments, **options):
    """Run a validator, and return all that it said."""
    if shutil.which(name) is None:
        pytest.skip(f"{name} is not installed")
    done = subprocess.run([name, *map(str, arguments)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


@pytest.fixture
def deployed(tmp_path):
    """A copy of deploy/ with its secrets made."""
    if find_mosquitto() is None:
        pytest.skip("mosquitto is not installed")
    folder = shutil.copytree(DEPLOY, tmp_path / "deploy", ignore=shutil.ignore_patterns("secrets"))
    subprocess.run([folder / "make-secrets.sh"], check=True, capture_output=True)
    return folder
