import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def studies():
    """The folder of public study files, which are not part of the repository."""
    folder = os.environ.get("CRSSTAT_STUDIES")
    if not folder:
        pytest.skip("set CRSSTAT_STUDIES to the folder of public study files")
    return Path(folder)
