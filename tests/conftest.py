import os

import pytest

# The problems are tiny, and test workers that each start a thread for every core slow each other down.
os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.fixture
def two_threads():
    """For tests that the thread count is restored, which one thread could not show."""
    import torch  # after the variable is set

    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)
