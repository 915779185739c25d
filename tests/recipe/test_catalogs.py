import hashlib
from pathlib import Path

import numpy as np
import pytest

import da_pipeline as dap
from tests.samples import cli, globe, read, soundings, write_case, write_recipe

CATALOG = """
my-run:
  files: raw/m{member}.nc
  rename: {T: t}
  units: {t: K}
my-sondes:
  files: raw/sondes.csv
  columns: {value: reading}
  error_std: 9
"""


@pytest.fixture
def catalog(here):
    Path("site/raw").mkdir(parents=True)
    for member in range(6):
        one = globe().isel(member=member).rename(t="T")
        one.assign(T=one["T"].drop_attrs(deep=False)).to_netcdf(f"site/raw/m{member}.nc")
    soundings().rename(columns={"value": "reading"}).to_csv("site/raw/sondes.csv")
    Path("site/catalog.yaml").write_text(CATALOG)
    return {
        "background": {"catalog": "my-run"},
        "observations": [{"catalog": "my-sondes", "error_std": 0.5}],
    }


@pytest.mark.parametrize("by_environment", [False, True])
def test_an_own_catalog_supplies_what_the_recipe_leaves_out(catalog, by_environment, monkeypatch):
    if by_environment:
        monkeypatch.setenv("DA_PIPELINE_CATALOGS", "site/catalog.yaml")
    summary = dap.run(
        write_recipe(**catalog, catalogs=[] if by_environment else "site/catalog.yaml")
    )
    expected = dap.assimilate(
        globe(), soundings().assign(error_std=0.5), localization={"cutoff_km": 5000}
    )
    np.testing.assert_allclose(read().t, expected.analysis.t, rtol=1e-13)
    assert read().t.attrs["units"] == "K"
    assert list(summary["sources"]) == ["my-sondes"]


def test_faults_are_placed_in_the_catalog(catalog):
    recipe = write_recipe(**catalog, catalogs="site/catalog.yaml")
    with pytest.raises(dap.InputError, match="Did you mean 'my-run'"):
        dap.run(recipe, overrides={"background.catalog": "my-rum"})
    Path("site/catalog.yaml").write_text(CATALOG.replace("rename", "renam"))
    with pytest.raises(dap.InputError, match=r"catalog.yaml, line 4.*Did you mean 'rename'"):
        dap.run(recipe)


def test_a_download_is_checked_and_made_once(server):
    write_case()
    checksum = hashlib.sha256(Path("members.nc").read_bytes()).hexdigest()
    Path("c.yaml").write_text(
        f"remote: {{url: '{server}/members.nc', checksum: 'sha256:{checksum}'}}"
    )
    recipe = write_recipe(background={"catalog": "remote"}, catalogs="c.yaml")
    assert "once a run has downloaded" in cli("check", recipe).stdout
    assert not Path("cache").exists()

    for wrong, message in [
        ("members.nc", "does not have checksum"),
        ("absent.nc", "download failed"),
    ]:
        location = {"url": f"{server}/{wrong}", "checksum": "sha256:" + "0" * 64}
        with pytest.raises(dap.InputError, match=message):
            dap.run(recipe, overrides={"background": location})
    assert dap.run(recipe)["members"] == 6
    Path("members.nc").unlink()
    assert dap.run(recipe, overwrite=True)["members"] == 6
