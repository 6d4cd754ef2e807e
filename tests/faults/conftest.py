import pytest

from monitor.trials.faults.subject import Subject


@pytest.fixture
def start_subject(tmp_path):
    """As `start_daemon`, but forked, which spares each test the imports."""
    started = []

    def start(name="data", wait=True, **settings):
        started.append(Subject(tmp_path / name, **{"margin__policy": "fixed"} | settings))
        started[-1].start(wait)
        return started[-1]

    yield start
    for daemon in started:
        daemon.kill()
