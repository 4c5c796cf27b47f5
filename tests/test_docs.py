"""The manual's Python runs, and prints what its comments say."""

import ast
import re
import shutil

import pytest
from matplotlib import pyplot

from tests.conftest import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FIGURE = re.compile(r"#\s*(-?\d+\.\d+)(?:\.\.\.)")


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    text, scope = page.read_text(encoding="utf-8"), {}
    for name, content in re.findall(r"```toml\n# (\S+\.toml)\n(.*?)```", text, re.DOTALL):
        (tmp_path / name).write_text(content, encoding="utf-8")
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        for statement in ast.parse(block).body:
            source = ast.get_source_segment(block, statement)
            figure = FIGURE.search(block.splitlines()[statement.end_lineno - 1])
            if figure:
                digits = len(figure[1].partition(".")[2])
                assert eval(source, scope) == pytest.approx(float(figure[1]), abs=10**-digits)
            else:
                exec(source, scope)
    pyplot.close("all")
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link


def test_each_published_result_names_a_test_that_exists():
    page = ROOT / "docs" / "results.md"
    links = re.findall(r"\[(\w+)\]\((\.\./tests/\S+)\)", page.read_text(encoding="utf-8"))
    assert links
    for name, path in links:
        assert f"def test_{name}(" in (page.parent / path).read_text(encoding="utf-8")


def test_the_readme_lists_every_page():
    text = PAGES[0].read_text(encoding="utf-8")
    assert [x.name for x in PAGES[1:] if f"(docs/{x.name}) |" not in text] == ["index.md"]


def test_every_citation_is_in_the_bibliography():
    entries = (ROOT / "docs" / "references.bib").read_text(encoding="utf-8")
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    cited = set(re.findall(r"\]\(references\.bib#(\w+)", text))
    assert cited == set(re.findall(r"@\w+\{(\w+),", entries))
