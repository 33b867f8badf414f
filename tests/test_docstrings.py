"""The examples in docstrings run, and give what they show."""

import doctest
import importlib
import inspect
from pathlib import Path

import matplotlib
import pytest
import torch

import torch_smc2

PACKAGE = Path(torch_smc2.__file__).parent
MODULES = [
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(PACKAGE.rglob("*.py"))
    if ">>> " in path.read_text()
]

matplotlib.use("Agg")


@pytest.mark.parametrize("name", MODULES)
def test_the_examples_of_a_module_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        failed, attempted = doctest.testmod(importlib.import_module(name), optionflags=doctest.ELLIPSIS)
    assert attempted > 0
    assert failed == 0


def test_all_that_users_call_has_an_example():
    public = [getattr(torch_smc2, name) for name in torch_smc2.__all__]
    made_by_the_library = torch_smc2.Description, torch_smc2.FilterResult, torch_smc2.Posterior, torch_smc2.Stage
    called = [
        item
        for item in public
        if callable(item)
        and item not in made_by_the_library
        and not (inspect.isclass(item) and issubclass(item, Exception))
    ]
    assert [item.__name__ for item in called if ">>> " not in item.__doc__] == []
