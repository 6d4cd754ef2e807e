"""Real databases, the test run's own."""

import itertools

import pytest

from monitor.settings import Settings
from monitor.trials.postgres import Postgres, find_postgres

_numbers = itertools.count()


@pytest.fixture(scope="session")
def postgres():
    if find_postgres() is None:
        pytest.skip("PostgreSQL is not installed")
    with Postgres() as cluster:
        yield cluster


@pytest.fixture
def postgres_url(postgres):
    """An empty database."""
    return postgres.create_database(f"book{next(_numbers)}")


@pytest.fixture(params=["sqlite", "postgresql"])
def store_settings(request):
    """Settings for an empty store of each kind."""
    url = request.getfixturevalue("postgres_url") if request.param == "postgresql" else None
    return Settings(store={"url": url})
