"""The demos, in a small size, and the code and the links in the README and the docs."""

import inspect
import re

import pytest

import pdeflow as pf

from harness import ROOT, pdeflow, python, succeeded

DOCS = ROOT / "docs"
README = ROOT / "README.md"
DEMOS = sorted(path for path in (ROOT / "demos").glob("*.py") if path.name != "common.py")
# `make docs` generates the pages in docs/demos.
MANUAL = sorted(page for page in DOCS.rglob("*.md") if page.parent != DOCS / "demos")
PAGES = [README, ROOT / "CONTRIBUTING.md", *MANUAL]


def name_of(page):
    return str(page.relative_to(ROOT).with_suffix(""))


def code_of(page):
    """Return the Python blocks of a page as one script."""
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


def anchors_of(page):
    """Return the anchors that GitHub gives to the headings of a page."""
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("demo", DEMOS, ids=lambda path: path.stem)
def test_demo_fits_and_draws_its_figures(demo, tmp_path):
    printed = succeeded(python(demo, "--small", "--out", tmp_path))
    assert "std. error" in printed or "a field of" in printed
    assert "no start converged" not in printed

    z_scores = [float(text) for text in re.findall(r"(\S+) standard errors from truth", printed)]
    assert len(z_scores) == (8 if demo.stem == "ccl21_transient" else 0)
    assert all(abs(z_score) < 4 for z_score in z_scores)

    promised = re.findall(r'save\(figure, "(.*)"\)', demo.read_text())
    assert sorted(path.stem for path in tmp_path.glob("*.png")) == sorted(promised)


@pytest.mark.parametrize("page", list(filter(code_of, PAGES)), ids=name_of)
def test_the_code_on_a_page_runs(page, tmp_path):
    (tmp_path / "rod.py").write_text(code_of(page))
    if page == README:
        [command] = re.findall(r"`.venv/bin/pdeflow (.*?)`", page.read_text())
        assert "10 to the best objective" in succeeded(pdeflow(*command.split(), cwd=tmp_path))
    assert "no start converged" not in succeeded(python("rod.py", cwd=tmp_path))
    if page == DOCS / "tutorials" / "first-fit.md":
        lower, upper = pf.load(tmp_path / "run").profiles["loss"].interval
        assert lower < 2e-3 < upper


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^):#]*)(?:#([^)]*))?\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors_of(target)


def test_the_reference_has_every_public_name_with_its_arguments():
    text = (DOCS / "reference" / "public-names.md").read_text()
    listed = dict(re.findall(r"\[`(\w+)(\(.*?\))?`\]", text))
    assert sorted(listed) == pf.__all__
    for name, arguments in listed.items():
        if arguments:
            bare_parameters = [
                parameter.replace(annotation=parameter.empty, default=parameter.empty)
                for parameter in inspect.signature(getattr(pf, name)).parameters.values()
            ]
            assert str(inspect.Signature(bare_parameters)) == arguments


def test_the_api_page_has_every_public_name():
    text = (DOCS / "reference" / "api.md").read_text()
    listed = re.findall(r"^\.\. auto\w+:: pdeflow\.(\w+)$", text, re.MULTILINE)
    assert sorted(listed) == pf.__all__


def test_the_list_of_demos_is_complete():
    text = (DOCS / "tutorials" / "demos.md").read_text()
    assert sorted(re.findall(r"\[`(\w+\.py)`\]", text)) == [demo.name for demo in DEMOS]
