"""What earlier versions wrote still opens, and their runs go on. Never rewrite these files."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import da_pipeline as dap
from tests.samples import ROOT, read

LONGER = {
    "twin": ("state", {"analysis.times.end": "2000-01-02T00:00"}),
    "offline": ("t", {"analysis.times": ["2020-01-01T00:00", "2020-01-01T06:00"]}),
}


@pytest.mark.parametrize("name", LONGER)
def test_a_run_of_format_1_opens_and_resumes(here, name):
    shutil.copytree(ROOT / "tests/stored/format-1", here, dirs_exist_ok=True)
    field, longer = LONGER[name]
    before = {group: read(name, group) for group in ("analysis", "feedback")}
    summary = dap.run(f"{name}.yaml", overrides=longer)
    expected = json.loads(Path("means.json").read_text())[name]
    np.testing.assert_allclose(read(name)[f"{field}_mean"], expected, rtol=0, atol=1e-9)
    feedback = read(name, "feedback")
    assert summary["observations"]["assimilated"] == feedback.sizes["obs"]
    for key, old in before["feedback"].items():
        np.testing.assert_array_equal(feedback[key][: len(old)], old)


@pytest.mark.parametrize("name", ["learning", "yardsticks"])
def test_what_a_run_of_format_1_has_learnt_goes_on(here, name):
    shutil.copytree(ROOT / "tests/stored/format-1-estimates", here, dirs_exist_ok=True)
    assert read(name, "estimates").sizes["time"] == 2
    dap.run(f"{name}.yaml", overrides=LONGER["twin"][1])
    found = {**read(name), **read(name, "estimates")}
    for key, unbroken in json.loads(Path("unbroken.json").read_text())[name].items():
        np.testing.assert_allclose(found[key], unbroken, rtol=0, atol=1e-6)


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("name", ["function", "program", "trained"])
@pytest.mark.parametrize("stored", ["format-1-models", "format-2"])
def test_a_run_with_each_kind_of_model_goes_on(here, as_if_large, stored, name, is_large):
    shutil.copytree(ROOT / "tests/stored" / stored, here, dirs_exist_ok=True)
    if is_large:
        as_if_large(regions=False)
    for end in ("2000-01-01T18:00", "2000-01-02T00:00"):  # the second goes on from today's format
        dap.run(f"{name}.yaml", overrides={"analysis.times.end": end})
    found = {**read(name), **(read(name, "estimates") if name == "trained" else {})}
    for key, unbroken in json.loads(Path("unbroken.json").read_text())[name].items():
        np.testing.assert_allclose(found[key], unbroken, rtol=0, atol=1e-6)
    assert not list(Path(name).rglob("*.npz"))


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("name", ["function", "program"])
def test_a_run_of_format_3_goes_on_with_its_forecasts(here, as_if_large, name, is_large):
    shutil.copytree(ROOT / "tests/stored/format-3", here, dirs_exist_ok=True)
    if is_large:
        as_if_large(regions=False)
    summary = dap.run(f"{name}.yaml", overrides={"analysis.times.end": "2000-01-02T00:00"})
    unbroken = json.loads(Path("unbroken.json").read_text())[name]
    np.testing.assert_allclose(read(name).u_mean, unbroken["u_mean"], rtol=0, atol=1e-6)
    for found, scores in zip(summary["forecasts"]["table"]["u"], unbroken["scores"], strict=True):
        assert found == pytest.approx(scores)
