"""Every Python block of the manual runs, and so does every docstring's example."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import pytest
import torch

import torchgpd

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.mark.filterwarnings(
    "ignore:(?s).*No point meets.*'speed', 'walls'"
)  # The tutorial shows it.
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_code_blocks(page, tmp_path, monkeypatch):
    torch.set_default_dtype(torch.float32)
    monkeypatch.chdir(tmp_path)
    scope = {"__name__": page.stem}
    for block in blocks(page):
        exec(compile(block, str(page), "exec"), scope)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_anchors(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#([^)]+)", page.read_text()):
        text = (page.parent / (target or page.name)).read_text()
        headings = re.findall(r"^#+ (.*)", text.lower(), re.M)
        assert anchor in [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in headings]


def test_docstrings():
    torch.set_default_dtype(torch.float32)
    names = {"torch": torch, "nn": torch.nn, **vars(torchgpd), **vars(torchgpd.prox)}
    results = [
        doctest.testmod(importlib.import_module(module.name), extraglobs=names)
        for module in pkgutil.walk_packages(torchgpd.__path__, "torchgpd.")
    ]
    assert sum(x.attempted for x in results) > 4 and not any(x.failed for x in results)
