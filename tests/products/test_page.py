"""The page, in Chromium, against the real daemon."""

from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlencode

import numpy as np
import pytest
import xarray as xr
from playwright.sync_api import expect

from geosonde.outputs.scales import SCALES
from geosonde.physics.emissivity import SEA
from geosonde.simulation.feed import deliver
from tests.support.browser import chromium, drawn
from tests.support.site import EVERYTHING, Site, geosonde

SLOT = {"platform": "Meteosat-10", "region": "small", "slot": "2025-06-21T00:45:00Z"}
SKEW_T = 'svg[aria-label="Skew-T"]'
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def site(tmp_path_factory, supply):
    settings = EVERYTHING, "amv.spacing=6", "amv.max_speed=30", "gii.profiles=true", "satellite.timeout_seconds=3"
    with Site(tmp_path_factory.mktemp("page"), supply, *settings) as site:
        site.give_forecast().start()
        for number in (1, 2, 3):
            site.give(number)
            site.reaches(number)
        yield site


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def visit(browser, site):
    """Open an address. Nothing may be loaded from elsewhere, and no script may fail."""
    faults = []

    def open_page(address="", size=(1280, 800), site=site):
        page = context.new_page()
        page.set_viewport_size(dict(zip(("width", "height"), size, strict=True)))
        page.set_default_timeout(90_000)
        page.on("pageerror", faults.append)
        page.on("request", lambda asked: asked.url.startswith(home) or faults.append(asked.url))
        page.goto((home := f"http://127.0.0.1:{site.port}/") + address)
        return page

    with browser.new_context() as context:
        yield open_page
    assert faults == []


def clear_field(site):
    """Return a retrieved field at sea, its row and column, and its latitude and longitude."""
    gii, ground = xr.load_dataset(site.product(3)), site.supply.feed.ground
    row, column = np.argwhere((gii.status.values == 0) & (ground.cover[1::3, 1::3] == SEA))[40]
    return gii, row, column, *(float(values[3 * row + 1, 3 * column + 1]) for values in ground[:2])


def on_screen(page, column, row):
    box = page.locator("#map").bounding_box()
    zoom = min(box["width"] / 90, box["height"] / 60)
    return box["width"] / 2 + (column - 45) * zoom, box["height"] / 2 + (row - 30) * zoom


def test_the_map_has_the_products_colours_and_a_click_gives_its_values(visit, site):
    page, (gii, row, column, latitude, longitude) = visit(), clear_field(site)
    drawn(page, "gii.tpw 2025-06-21T00:45")
    expect(page.locator("#marks")).to_contain_text("SIMULATED")
    expect(page.locator("#legend")).to_contain_text("Total precipitable water (kg/m²)")
    x, y = on_screen(page, 3 * column + 1.5, 3 * row + 1.5)
    colour = page.evaluate("([x, y]) => [...map.getContext('2d').getImageData(x, y, 1, 1).data]", [x, y])
    np.testing.assert_allclose(colour[:3], SCALES["tpw"][0].colours(gii.tpw.values[row, column]), atol=3)

    page.locator("#map").click(position={"x": x, "y": y})
    shown = [f"{float(gii[name][row, column]):.1f}" for name in ("tpw", "tpw_error", "tpw_background")]
    expect(page.locator("tr.chosen")).to_have_text("Total precipitable water{}± {}{}kg/m²".format(*shown))
    expect(page.locator(f"{SKEW_T} .retrieved").first).to_be_visible()
    expect(page.locator('svg[aria-label="Course"] circle')).to_have_count(6)
    picked = page.url.partition("point=")[2].partition("&")[0]
    np.testing.assert_allclose(list(map(float, picked.split(","))), [latitude, longitude], atol=0.01)


def test_a_sounding_on_demand_is_the_one_that_gii_retrieved(site):
    gii, row, column, latitude, longitude = clear_field(site)
    found = site.get(f"/api/view/sounding?{urlencode(SLOT | {'lat': latitude, 'lon': longitude})}")[1]
    (field,) = np.flatnonzero((gii.profile_row == row) & (gii.profile_column == column))
    for stage in ("retrieved", "forecast"):
        stored = gii[f"temperature_{stage}"].values[field, 24:48] - 273.15
        np.testing.assert_allclose(found[stage]["temperature"][0][:24], stored, atol=0.01)
    assert found["retrieved"]["dew_point"] != found["forecast"]["dew_point"]


def test_the_keyboard_does_everything_and_the_address_keeps_it(visit):
    drawn(page := visit())
    page.locator("#map").focus()
    for key in (",", "d", "+", "ArrowLeft", "x", "Enter", "ArrowRight", "ArrowRight", "Enter"):
        page.keyboard.press(key)
    expect(page.locator('svg[aria-label="Cross-section"]')).to_be_visible()
    page.wait_for_url("**/*line=*")
    drawn(again := visit("#" + page.url.partition("#")[2]), "gii.tpw_change 2025-06-21T00:30")
    expect(again.locator("#place")).to_have_text(page.locator("#place").inner_text())
    assert "camera=" in again.url

    for key in ("Escape", " "):
        page.keyboard.press(key)
    for time in ("00:15", "00:30", "00:45", "00:15"):
        drawn(page, time)
    expect(page.locator("#panel")).to_be_hidden()


def test_a_dragged_line_gives_a_section_and_a_plain_drag_pans(visit):
    drawn(page := visit())
    for shift, kept in ((False, "camera"), (True, "line")):
        (page.keyboard.down if shift else page.keyboard.up)("Shift")
        page.mouse.move(500, 400)
        page.mouse.down()
        page.mouse.move(640, 450, steps=3)
        page.mouse.up()
        page.wait_for_url(f"**/*{kept}=*")
    expect(page.locator('svg[aria-label="Cross-section"] rect').nth(2000)).to_be_attached()


@pytest.mark.parametrize("size", [(360, 740), (3840, 2160)])
def test_it_fits_a_phone_and_a_wall(visit, size):
    drawn(page := visit("#point=36.5,-7.5&layer=amv.wind", size), "amv.wind")
    expect(page.locator(SKEW_T)).to_be_visible()
    assert page.evaluate("[document.body.scrollWidth, document.body.scrollHeight]") == list(size)
    assert page.locator("#map").bounding_box()["height"] > size[1] / 4


def test_every_layer_can_be_drawn(site):
    for layer in site.get("/api/view")[1]["layers"]:
        asked = urlencode(SLOT | {"layer": layer, "level": 0, "row": 0, "column": 0})
        assert site.get(f"/api/view/tile?{asked}", "HEAD")[0] == 200, layer


def test_requests_reach_only_products_and_a_flood_is_refused_while_health_answers(site, tmp_path):
    point = SLOT | {"layer": "gii.tpw", "lat": 36, "lon": -7}
    for bad in ({"region": "../../etc"}, {"platform": "/"}, {"layer": "../x"}, {"lat": "nan"}, {"slot": "\0"}):
        assert site.get(f"/api/view/point?{urlencode(point | bad)}")[0] == 400
    assert site.get(f"/api/view/point?{urlencode(point | {'lat': -36})}")[1] == {
        "error": "-36° N, -7° E is outside the region"
    }
    assert site.get("/page/..%2Fweb.py")[0] == 404
    (link := site.product(3, "cma", region="link")).symlink_to(site.product(3, "cma"))
    assert site.get(f"/api/view/about?{urlencode(SLOT | {'region': 'link', 'layer': 'cma.cloud'})}")[0] == 404
    link.unlink()

    section = f"/api/view/section?{urlencode(SLOT | {'lat': 36, 'lon': -8, 'lat2': 37, 'lon2': -6})}"
    with ThreadPoolExecutor(80) as pool:
        flood = [pool.submit(site.get, section) for _ in range(80)]
        assert site.get("/healthz")[0] == 200
    assert {each.result()[0] for each in flood} == {200, 503}


def test_the_sounding_command_reads_a_site_or_plain_files(site, tmp_path):
    gii, row, column, *place = clear_field(site)
    done = site.command("sounding", *place, "--time", "2025-06-21T00:45", "--plot", tmp_path / "skew.png")
    assert f"{float(gii.tpw[row, column]):.1f} ±" in done.stdout
    assert "SIMULATED" in done.stdout
    assert (tmp_path / "skew.png").stat().st_size > 20_000
    deliver(site.supply.forecast | site.supply.slot(3), tmp_path / "in")
    alone = geosonde("sounding", *place, tmp_path / "in")
    assert float(alone.stdout.split("precipitable water")[1].split()[0]) == pytest.approx(gii.tpw[row, column], abs=1)
    assert "no GII covers" in site.command("sounding", 0, 0).stderr


def test_it_follows_the_daemon_from_empty_to_degraded_to_stale_to_gone(visit, make_site):
    site = make_site("satellite.timeout_seconds=1", "health.product_seconds=6").start()
    page = visit(site=site)
    expect(page.locator("#message")).to_contain_text("No products yet")
    (site.folders.nwp / "<img src=x onerror=boom()>").write_text("<b>not a forecast</b>")
    site.give(1, without="WV_073")
    page.keyboard.press("o")
    expect(page.locator("#operations")).to_contain_text("waiting for a forecast that brackets 2025-06-21 00:15")
    expect(page.locator("#operations")).to_contain_text("<img src=x onerror=boom()>: not a GRIB file")
    assert page.locator("#operations img").count() == 0
    site.give_forecast()
    expect(page.locator("td.done")).to_have_count(4)
    page.keyboard.press("o")
    drawn(page, "00:15")
    expect(page.locator("#marks .degraded")).to_contain_text("WV_073 missing")
    site.give(2)
    drawn(page, "00:30")
    expect(page.locator("#marks .degraded")).to_have_count(0)
    expect(page.locator("#marks .stale")).to_be_visible()
    assert site.stop() == 0
    expect(page.locator("#marks .offline")).to_be_visible()
