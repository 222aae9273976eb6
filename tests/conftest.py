import os
from pathlib import Path

import pytest
from helpers import ROOT

from ssldcm_pipeline.studies.domains import airline_sample, hotel_sample


def pytest_collection_modifyitems(items):
    """The daemon takes longest, so it starts first and the rest run beside it."""
    items.sort(key=lambda item: item.path.name != "test_daemon.py")


@pytest.fixture(scope="session")
def real_data():
    folder = Path(os.environ.get("SSLDCM_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("set SSLDCM_TEST_DATA to the folder of public data sets")
    return folder.resolve()


@pytest.fixture(scope="session")
def hotel_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("samples") / "hotel.csv"
    hotel_sample.write(path, 200)
    return path


@pytest.fixture(scope="session")
def airline_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("samples") / "log.csv"
    airline_sample.write(path, 150)
    return path
