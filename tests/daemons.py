"""Real daemons, each in a process and a folder of its own."""

import pytest

from monitor.trials.processes import DaemonProcess


@pytest.fixture
def start_daemon(tmp_path):
    """Call it to get a daemon that is ready. Settings are keywords, such as `margin__policy="fixed"`."""
    started = []

    def start(*arguments, data_dir=None, wait=True, **settings):
        started.append(DaemonProcess(data_dir or tmp_path / "data", *arguments, **settings))
        started[-1].start(wait)
        return started[-1]

    yield start
    for daemon in started:
        daemon.kill()
