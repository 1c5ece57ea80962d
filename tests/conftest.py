import os
from pathlib import Path

import pytest

# As the command line does: chunks run in threads, so BLAS keeps to one.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

SHARED_MESHES = Path(__file__).resolve().parents[2] / "shared" / "meshes"


@pytest.fixture(scope="session")
def shared_meshes():
    """The folder of third-party meshes beside the checkout."""
    if not SHARED_MESHES.is_dir():
        pytest.skip("the third-party meshes are not in ../shared/meshes")
    return SHARED_MESHES
