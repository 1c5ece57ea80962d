import os
import sys
from pathlib import Path

import pytest

from wgcli.support.machine import BLAS_THREADS, tune_process

# As the command line does.
for name in BLAS_THREADS:
    os.environ.setdefault(name, "1")
tune_process()

SHARED = Path(__file__).resolve().parents[2] / "shared"


def pytest_configure(config):
    if sys.platform == "darwin":  # Accelerate raises false floating-point flags: numpy#28687
        config.addinivalue_line("filterwarnings", "ignore:.* encountered in matmul:RuntimeWarning")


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
