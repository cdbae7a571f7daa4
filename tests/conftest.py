import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def corpus():
    """The folder of real solver output, which is not part of the project."""
    folder = os.environ.get("HANKEL_CORPUS")
    if not folder:
        pytest.skip("HANKEL_CORPUS is not set")
    return Path(folder)
