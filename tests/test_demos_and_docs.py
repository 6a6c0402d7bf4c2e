"""The demos, in a small size, and the code in the README and the docs."""

import re

import pytest

from harness import ROOT, python, succeeded

DEMOS = sorted(path for path in (ROOT / "demos").glob("*.py") if path.name != "common.py")
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


@pytest.mark.parametrize("demo", DEMOS, ids=lambda path: path.stem)
def test_demo_fits_and_draws_its_figures(demo, tmp_path):
    printed = succeeded(python(demo, "--small", "--out", tmp_path))
    assert "std. error" in printed or "a field of" in printed
    assert "no start converged" not in printed
    recovered = [float(each) for each in re.findall(r"(\S+) standard errors from truth", printed)]
    assert len(recovered) == 8 * (demo.stem == "ccl21_transient")
    assert all(abs(each) < 4 for each in recovered)
    promised = re.findall(r'save\(figure, "(.*)"\)', demo.read_text())
    assert sorted(path.stem for path in tmp_path.glob("*.png")) == sorted(promised)


@pytest.mark.parametrize("page", list(filter(code_of, PAGES)), ids=lambda path: path.stem)
def test_the_code_on_a_page_runs(page, tmp_path):
    (tmp_path / "page.py").write_text(code_of(page))
    assert "no start converged" not in succeeded(python("page.py", cwd=tmp_path))


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^):#]+)(?:#[^)]*)?\)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
