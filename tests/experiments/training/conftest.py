import pytest

from laplace_nn.experiments.launch import compose
from laplace_nn.experiments.runner import train
from tests.experiments.training.small import SMALL


@pytest.fixture(scope="session")
def whole(tmp_path_factory):
    """The folder and the results of a run in one process that nothing interrupts."""
    folder = tmp_path_factory.mktemp("whole")
    return folder, train(compose(*SMALL, f"output_dir={folder}"))
