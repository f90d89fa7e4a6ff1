import pytest

from tests.workflow.scenario.world import World


@pytest.fixture
def world(tmp_path):
    return World(tmp_path)
