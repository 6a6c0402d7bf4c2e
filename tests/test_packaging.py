"""The files that repeat the version or the dependencies agree with the package."""

import re
import tomllib

import pytest

import pdeflow as pf

from harness import ROOT

RECIPE = ROOT / "conda/pdeflow/recipe.yaml"
DEPENDENCIES = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]


@pytest.mark.parametrize("file", [RECIPE, ROOT / "CITATION.cff"], ids=lambda file: file.name)
def test_the_version_is_that_of_the_package(file):
    assert re.findall(r'^ *version: "?([\d.]+)', file.read_text(), re.MULTILINE) == [pf.__version__]


def test_the_recipe_has_every_dependency_but_two_decoders():
    listed = re.findall(r"^ +- (.*)", RECIPE.read_text(), re.MULTILINE)
    as_for_pip = {each.replace("-base", "").replace(" ", "") for each in listed}
    missing = {each.split(">")[0] for each in set(DEPENDENCIES) - as_for_pip}
    assert missing == {"gmsh", "imagecodecs"}
