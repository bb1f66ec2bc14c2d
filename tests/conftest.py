import os

import pytest
import torch
from hypothesis import settings

from tests import datasets

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture
def load():
    def load_or_skip(name):
        try:
            return datasets.load(name)
        except datasets.MissingDataError as error:
            pytest.skip(str(error))

    return load_or_skip
