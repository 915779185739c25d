"""The report of a long run, in a real browser."""

import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.wait import WebDriverWait

import da_pipeline as dap
from tests.samples import globe, read, write_case

pytestmark = pytest.mark.report
SUSPECT = "</script><script>document.title = 'taken'</script>"
DAYS = pd.date_range("1903-01-01", periods=24)


@pytest.fixture
def long_run(here):
    states = globe(members=30, step=15)[["ps"]].drop_vars("time", errors="ignore").squeeze()
    states = states.rename(member="time").assign_coords(
        time=pd.date_range("2001-01-01", periods=30)
    )
    rows = [
        {"time": day, "station": name, "latitude": 50, "longitude": number / 10}
        | {"value": float(states.ps[index].sel(lat=45, lon=0)) + 30 * (name == SUSPECT)}
        for index, day in enumerate(DAYS)
        for number, name in enumerate(["A", "B", SUSPECT, "C", "D"])
    ]
    recipe = write_case(
        states,
        pd.DataFrame(rows).assign(error_std=1),
        background={"files": "members.nc", "static": {}},
        analysis={
            "times": {"start": "1903-01-01", "end": "1903-01-24", "every": "1d"},
            "screening": {"buddy_sigmas": 4, "allow_large_offset": True},
        },
        output={"path": "out", "times_per_file": 10},
    )
    dap.run(recipe)
    assert "could not be drawn" not in Path("out/report.html").read_text("utf-8")


def test_the_area_mean_has_the_spread_of_the_members_area_means(long_run):
    figures, found = dap.figures("out"), read()
    means = found.ps.weighted(np.cos(np.radians(found.lat))).mean(["lat", "lon"])
    axes = figures["ps_area_mean"].axes[0]
    np.testing.assert_allclose(axes.lines[0].get_ydata(), means.mean("realization"))
    top = axes.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(
        (means.mean("realization") + 2 * means.std("realization", ddof=1)).max()
    )
    assert figures["observation_counts"].axes[0].dataLim.ymax == 5


@pytest.fixture
def browser():
    program, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (program and driver):
        assert not os.environ.get("DA_PIPELINE_NEEDS_BROWSER")
        pytest.skip("chromium and chromedriver are not on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    flags = ["headless", "disable-gpu", "disable-quic", "no-first-run", "disable-sync"]
    flags += ["disable-background-networking", "disable-component-update"]
    for flag in flags + ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as running:
        yield running


@pytest.mark.slow
def test_the_map_plays_and_the_suspect_station_comes_first(long_run, browser):
    def part(name):
        return browser.find_element(By.ID, name)

    def picture(name):
        return browser.execute_script("return arguments[0].toDataURL()", part(name))

    browser.get(Path("out/report.html").absolute().as_uri())
    wait = WebDriverWait(browser, 60)
    wait.until(lambda _: part("when").text == "1903-01-01 00:00")
    first_map, first_record = picture("map"), picture("record")
    part("time").send_keys(Keys.END)
    assert (part("when").text, picture("map") != first_map) == ("1903-01-24 00:00", True)
    shown = browser.execute_script("return [...mean.slice(-data.x.length * data.y.length)]")
    last = read().ps_mean[-1]
    last = (
        last.assign_coords(lon=(last.lon + 180) % 360 - 180)
        .sortby(["lat", "lon"])
        .transpose("lat", "lon")
    )
    np.testing.assert_allclose(
        shown, last.values.ravel(), atol=float(np.ptp(read().ps_mean.values)) / 60_000
    )
    part("play").click()
    wait.until(lambda _: part("when").text != "1903-01-24 00:00")

    rows = part("records").find_elements(By.TAG_NAME, "tr")
    cells = [cell.text for cell in rows[0].find_elements(By.TAG_NAME, "td")]
    assert (len(rows), SUSPECT[:30] in cells[0], cells[1:3]) == (5, True, ["24", "24"])
    rows[3].find_element(By.TAG_NAME, "button").click()
    assert picture("record") != first_record
    assert browser.title == "Ensemble reanalysis"
    assert browser.get_log("browser") == []
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
