import os

import pytest

# Small problems gain nothing from threads, and threads collapse when test servers share the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")


def pytest_runtest_setup(item):
    import torch

    torch.manual_seed(0)  # Or a new network's weights depend on which tests ran before.
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("no CUDA device")
