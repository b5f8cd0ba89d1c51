import pyro
import pytest
import torch


@pytest.fixture(autouse=True)
def _seeded_with_an_empty_store():
    with torch.random.fork_rng(devices=[]), pyro.get_param_store().scope():
        torch.manual_seed(0)
        yield
