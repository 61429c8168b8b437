import gc

import pytest
import torch
from places import PUBLISHED_MDPS

torch.set_num_threads(1)


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks all of torch's objects, and all the tests


@pytest.fixture(scope="session")
def second_device():
    """A device other than the CPU with real values: a GPU, or else torch's lazy tensors."""
    if torch.cuda.is_available():
        return torch.device("cuda")
    from torch._lazy import ts_backend

    ts_backend.init()
    return torch.device("lazy")


@pytest.fixture(scope="session")
def published_mdps():
    if not PUBLISHED_MDPS.is_dir():
        pytest.skip("the published MDP files are not part of the repository")
    return PUBLISHED_MDPS


@pytest.fixture(scope="session")
def taxi():
    """Its name, whose version depends on Gymnasium's."""
    import gymnasium

    return max(name for name in gymnasium.registry if name.startswith("Taxi-"))
