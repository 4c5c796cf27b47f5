"""The manual's Python runs, and prints what its comments say."""

import ast
import re
import shutil

import pytest

from tests.conftest import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FIGURE = re.compile(r"#\s*(-?\d+\.\d+)(?:\.\.\.)")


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
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link
