import sys
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of reference data that may not be copied into the project."""
    if not SHARED.is_dir():
        pytest.skip("needs the reference data in ../shared")
    return SHARED


@pytest.fixture(autouse=True)
def _own_kernel_cache(tmp_path_factory, monkeypatch):
    """Keep the command line's compiled kernels out of the user's home folder."""
    monkeypatch.setenv("JAXLINK_CACHE", str(tmp_path_factory.getbasetemp() / "kernels"))
    yield
    if "jaxlink.regression.kernel" in sys.modules:
        sys.modules["jaxlink.regression.kernel"].cache = None
