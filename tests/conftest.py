import gc
import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings
from torch._subclasses import FakeTensorMode

pytest_plugins = ["tests.fixtures.offline", "tests.fixtures.clip", "tests.fixtures.pretrained"]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_configure():
    """Imports and tracing make millions of objects, which the collector would walk too often."""
    gc.set_threshold(50_000, 20, 100)


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture
def fake_cuda():
    """A mode in which tensors can claim to be on a GPU."""
    if torch.__version__ < "2.10" and not torch.cuda.is_available():
        pytest.skip("torch 2.9 needs a driver even for fake tensors")
    return FakeTensorMode(allow_non_fake_inputs=True)


@pytest.fixture(scope="session")
def real_data():
    """The folder of real footage and data sets."""
    root = os.environ.get("LAPLACE_NN_DATA")
    if not root:
        pytest.skip(
            "set LAPLACE_NN_DATA to a folder of real data (see docs/reference/development.md)"
        )
    return Path(root)
