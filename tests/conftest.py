from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared_data():
    """Other people's footage and tables, which are kept beside the repository and may be absent."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("../shared/data is absent")
    return folder
