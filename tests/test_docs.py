"""The manual says what the code does."""

import glob
import re
import runpy
import shlex
from pathlib import Path

import numpy as np
import pytest

import da_pipeline as dap
from da_pipeline.observations.table import Status
from da_pipeline.recipe.documents import parse_document
from da_pipeline.recipe.model import Recipe
from tests.linear import START, observations, write_linear_case
from tests.samples import ROOT, cli, read

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"```(\w*)\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


def test_the_recipe_reference_is_current():
    reference = runpy.run_path(str(ROOT / "tools/recipe_reference.py"))["reference"]()
    assert (ROOT / "docs/recipe.md").read_text("utf-8") == reference, "Run `make docs`."


def test_every_status_is_explained():
    text = (ROOT / "docs/observations.md").read_text("utf-8")
    assert [status.name for status in Status if f"`{status.name}`" not in text] == []


@pytest.mark.parametrize("page", ["README.md", "docs/cycling.md"])
def test_recipes_in_the_manual_are_valid(page):
    texts = [text for language, text in blocks(page) if language == "yaml"]
    recipes = [Recipe.parse(parse_document(text, page).content) for text in texts]
    assert recipes
    assert all(recipe.analysis.localization.cutoff_km for recipe in recipes)


def test_the_operators_of_the_manual_are_valid():
    text = next(text for language, text in blocks("docs/observations.md") if language == "yaml")
    settings = parse_document(text, "observations.md").content | {"background": {"files": "x.nc"}}
    assert all(source.operator for source in Recipe.parse(settings).observations)


def test_the_forecast_function_of_the_manual_cycles(here):
    text = next(text for language, text in blocks("docs/cycling.md") if language == "python")
    Path("model.py").write_text("import numpy as np\nimport xarray as xr\n" + text)
    dap.run(write_linear_case(observations([]), model={"python": "model.py:forecast"}))
    np.testing.assert_allclose(read().u[:, -1], START * np.exp(-12 / 48))


def test_the_tutorial_and_the_python_page_run(here):
    names = {}
    for language, text in blocks("docs/tutorial.md") + blocks("docs/python.md"):
        if language == "python":
            exec(text, names)
        elif language == "yaml":
            Path("pnw.yaml").write_text(text)
        for line in text.splitlines() if language == "sh" else []:
            words = shlex.split(line.split(" > ")[0])[1:]
            assert cli(*(one for word in words for one in glob.glob(word) or [word])).exit_code == 0  # noqa: PTH207
    fit = names["summary"]["sources"]["stations"]["t2m"]["monitored"]
    assert fit["analysis_rms"] < fit["background_rms"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8"))
            assert anchor in [
                re.sub(r"[^\w -]", "", one).lower().replace(" ", "-") for one in headings
            ]
