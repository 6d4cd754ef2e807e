"""What a user gets who installs the package and never sees the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import monitor
from tests.commands import run_command

ROOT = Path(__file__).parents[1]


def test_the_demo_runs_from_a_wheel(tmp_path):
    def run(*command, **options):
        return subprocess.run(
            command, check=True, capture_output=True, text=True, cwd=tmp_path, **options
        ).stdout

    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT)
    [wheel] = tmp_path.glob("*.whl")
    shutil.unpack_archive(wheel, tmp_path / "site", "zip")
    shipped = {path.relative_to(tmp_path / "site") for path in (tmp_path / "site").rglob("*")}
    sources = {
        path.relative_to(ROOT) for path in (ROOT / "monitor").rglob("*") if "__pycache__" not in path.parts
    }
    assert sources <= shipped

    installed = {"env": os.environ | {"PYTHONPATH": str(tmp_path / "site")}}
    assert run(sys.executable, "-c", "import monitor; print(monitor.__file__)", **installed).startswith(
        str(tmp_path)
    )
    output = run(sys.executable, "-m", "monitor", "demo", "--config", "paper", **installed)
    for text in (
        "SYNTHETIC",
        "Margin call for account",
        "Simulated sale for account",
        "Summary: 45 days and 300 loans",
    ):
        assert text in output


def test_the_demo_runs_on_real_prices(shared):
    output = run_command("demo", "--closes", shared / "data/sse-large").stdout
    assert "Real closes of 134 stocks" in output and "Margin call for account" in output


def test_every_public_name_is_there():
    assert all(getattr(monitor, name) for name in monitor.__all__)


def test_help_loads_nothing_heavy():
    probe = "import sys, monitor.cli; monitor.cli.build_app(); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", probe], check=True, capture_output=True, text=True
    ).stdout.split()
    assert not {"numpy", "pandas", "pydantic", "sqlalchemy", "msgspec"} & set(loaded)
