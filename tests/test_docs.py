"""The Python blocks of each page run, in order. A block after `<!-- not run -->` is only compiled.

By default they run with a few particles and moves, and pages that fit long series are left out.
"""

import re
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest
import torch

import torch_smc2
from torch_smc2 import SMC2, Adaptation, models, plots, tables

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(<!-- not run -->\s*)?^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
WITH_CODE = [page for page in PAGES if BLOCK.search(page.read_text())]
QUICK = ["models.md", "results.md", "checkpoints.md", "errors.md", "from-pomp.md", "from-numpyro.md"]

matplotlib.use("Agg")


def run(page):
    namespace = {"__name__": "page"}
    with torch.random.fork_rng():
        torch.manual_seed(0)
        for skipped, source in BLOCK.findall(page.read_text()):
            if not skipped:
                exec(compile(source, page.name, "exec"), namespace)
    plt.close("all")


@pytest.mark.slow
@pytest.mark.filterwarnings("error::torch_smc2.SMC2Warning")
@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.name)
def test_a_page_runs_as_it_is_written(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(page)


@pytest.mark.filterwarnings("ignore::torch_smc2.SMC2Warning")
@pytest.mark.parametrize("name", QUICK)
@pytest.mark.slow_cases("from-pomp")
def test_a_page_runs_with_few_particles(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    small = {"num_parameter_particles": 50, "engine": "tensor", "adaptation": Adaptation(max_moves=2)}
    for setting, value in small.items():
        monkeypatch.setitem(SMC2.__init__.__kwdefaults__, setting, value)
    run(ROOT / "docs" / name)


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.name)
def test_the_code_of_a_page_compiles_and_its_imports_exist(page):
    for _, source in BLOCK.findall(page.read_text()):
        compile(source, page.name, "exec")
        exec("\n".join(re.findall(r"^from torch_smc2.*", source, re.MULTILINE)), {})


def test_the_picture_is_of_the_model_in_the_readme():
    model = re.search(r"^class .*?\n\n\n", (ROOT / "README.md").read_text(), re.DOTALL | re.MULTILINE)[0]
    assert model in (ROOT / "examples/co2.py").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_examples_are_headed_so_that_the_reference_shows_them_as_code():
    """Under `Example:`, in the singular, each `>>>` becomes three nested quotations."""
    assert [path.name for path in (ROOT / "torch_smc2").rglob("*.py") if "Example:\n" in path.read_text()] == []


def test_the_reference_lists_every_public_name():
    listed = set(re.findall(r"^::: (.*)$", (ROOT / "docs/reference.md").read_text(), re.MULTILINE))
    modules = torch_smc2, models, plots, tables
    assert listed >= {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
