"""The manual's code runs, page by page, and its links lead somewhere."""

import re
from pathlib import Path

import pytest
from compiled import compile_c

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_snippets(page, tmp_path, monkeypatch):
    pytest.importorskip("matplotlib").use("Agg")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "snippet"}
    for code in blocks(page, "python"):
        if "import torch" in code:
            pytest.importorskip("torch")
        exec(compile(code, page.name, "exec"), namespace)
    for code in blocks(page, "c"):
        (tmp_path / "main.c").write_text(code)
        compile_c("-c", "main.c", *(f"-I{path.parent}" for path in tmp_path.rglob("*.h")))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for file, anchor in re.findall(r"\]\((?!http)([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
