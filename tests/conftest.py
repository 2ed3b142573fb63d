"""Keeps every test offline and away from the user's cache, and finds PGLib cases."""

import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

from minsparse.cases import load_case
from minsparse.errors import InputError

SHARED_PGLIB = Path(__file__).resolve().parents[2] / "shared" / "cases" / "pglib-v21.07"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    # Set in the environment before collection, so that subprocesses inherit it.
    cache = tempfile.TemporaryDirectory(prefix="minsparse-cache-")
    config.add_cleanup(cache.cleanup)
    os.environ["MINSPARSE_OFFLINE"] = "1"
    os.environ["MINSPARSE_CACHE"] = cache.name
    if SHARED_PGLIB.is_dir():
        os.environ["MINSPARSE_DATA"] = str(SHARED_PGLIB)
    else:
        os.environ.pop("MINSPARSE_DATA", None)


@pytest.fixture(scope="session")
def inputs():
    """The folder of small inputs that each stand for a kind of difficulty."""
    return Path(__file__).resolve().parent / "inputs"


@pytest.fixture(scope="session")
def pglib():
    """Maps a PGLib name to a case that `load_case` and the command line accept, or skips."""

    def available(name):
        try:
            load_case(name)
        except InputError as error:
            if "MINSPARSE_OFFLINE" not in str(error):
                raise
            pytest.skip(f"the v21.07 numbers of {name} are not on this machine")
        return name

    return available
