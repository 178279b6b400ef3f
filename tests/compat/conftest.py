"""These tests need earlier releases installed, so `.ci/compat` runs them."""

import os
from pathlib import Path

import pytest

from .versions import Release

HOMES = [Path(home) for home in os.environ.get("RELEASES", "").split(os.pathsep) if home]
collect_ignore_glob = [] if HOMES else ["test_*.py"]


@pytest.fixture(scope="session", params=HOMES, ids=lambda home: home.name)
def release(request):
    return Release(request.param)
