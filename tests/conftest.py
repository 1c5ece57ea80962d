import os
from pathlib import Path

import pytest

# As the command line does: chunks run in threads, so BLAS keeps to one.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

SHARED = Path(__file__).resolve().parents[2] / "shared"


def third_party(name):
    """A folder of third-party meshes beside the checkout."""
    if not (SHARED / name).is_dir():
        pytest.skip(f"the third-party meshes are not in ../shared/{name}")
    return SHARED / name


@pytest.fixture(scope="session")
def shared_meshes():
    return third_party("meshes")


@pytest.fixture(scope="session")
def shared_formats():
    return third_party("formats")
