import os
from contextlib import ExitStack

import pytest
from platformdirs import user_cache_path

from tests.support.site import Site, Supply


@pytest.fixture(scope="session", autouse=True)
def _private_environment(tmp_path_factory):
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))
    for name in ("GEOSONDE_CONFIG", "NOTIFY_SOCKET", "WATCHDOG_USEC"):
        os.environ.pop(name, None)


@pytest.fixture(scope="session")
def supply(_private_environment):
    return Supply(user_cache_path("geosonde"))  # where `geosonde process` keeps its ground too


@pytest.fixture
def make_site(tmp_path, supply):
    with ExitStack() as stack:
        yield lambda *settings, folder=tmp_path: stack.enter_context(Site(folder / "site", supply, *settings))


def pytest_collection_modifyitems(items):
    """Start with the longest files, so that the workers end together."""
    longest = "test_real_slot", "test_soak", "test_faults", "test_process", "test_instruments", "test_housekeeping"
    items.sort(key=lambda item: item.path.stem not in longest)
