import os
from pathlib import Path

import pytest

from agcarry._core.frailty import drift

# A user's small analysis is not worth compiling for, but a whole suite of them is.
drift.COMPILED_FROM = 1_000_000


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public data. With AGCARRY_REQUIRE_DATA set, its absence is a failure."""
    folder = os.environ.get("AGCARRY_DATA")
    if folder and Path(folder).is_dir():
        return Path(folder).resolve()
    reason = "AGCARRY_DATA does not name the folder of public data"
    if folder or os.environ.get("AGCARRY_REQUIRE_DATA"):
        pytest.fail(reason)
    pytest.skip(reason)
