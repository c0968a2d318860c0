import gc
import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

# Test workers run side by side, so each keeps to one thread, and so do the commands that they start.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_collection():
    gc.disable()


def pytest_collection_finish():
    """The imported libraries are millions of objects, and scanning them again and again took a tenth of the time."""
    gc.freeze()
    gc.enable()


@pytest.fixture(scope="session")
def shared():
    """The folder of reference files beside the checkout. They are read in place, and tests skip without them."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the reference files are not beside this checkout")
    return folder
