"""The fuzzer's targets still fit the code: each takes its own seeds, and some damaged ones."""

import importlib
from random import Random

import pytest

from tests.support.damage import damage
from tools.fuzzing import TARGETS


@pytest.mark.parametrize("name", TARGETS)
def test_a_target_raises_nothing(name):
    module, random = importlib.import_module(f"tools.fuzzing.{TARGETS[name]}"), Random(1)
    seeds = module.seeds(name)
    assert seeds
    for data in (*seeds, *(damage(random, seeds) for _ in range(10))):
        getattr(module, name)(data)
