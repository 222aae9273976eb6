import os
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent


@pytest.fixture(scope="session")
def real_data():
    folder = Path(os.environ.get("SSLDCM_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("set SSLDCM_TEST_DATA to the folder of public data sets")
    return folder.resolve()
