"""The page in headless Chromium, used as a person would."""

import io
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect

import tbmimo
from support.browser import chromium, chromium_path, viewing
from support.pictures import BOARD, LINEAR, PATIENCE_S, simulated, wait_until, write_config, write_recording
from support.tools import make_bench
from tbmimo.marks import DOUBTED, ESTIMATE
from tbmimo.model.config.scene import Scatterer
from tbmimo.recordings.reader import Recording

pytestmark = pytest.mark.skipif(not chromium_path(), reason="no Chromium; .ci/system-packages installs it")
expect.set_options(timeout=1000 * PATIENCE_S)


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@contextmanager
def tab(browser, view):
    """It must load nothing from elsewhere, and no script may fail."""
    page, faults = browser.new_page(viewport={"width": 1366, "height": 768}), []
    origin = view.url.partition("?")[0]
    page.set_default_timeout(1000 * PATIENCE_S)
    page.on("pageerror", lambda error: faults.append(error.stack))
    page.on("request", lambda request: request.url.startswith(origin) or faults.append(request.url))
    page.goto(view.url)
    yield page
    page.close()
    assert not faults


def ended(view):
    said = view.communicate(timeout=PATIENCE_S)[1]
    assert view.returncode == 0, said
    assert "Traceback" not in said, said
    return said


def thetas(page):
    rows = page.evaluate("[...targets.rows].slice(1).map((row) => row.cells[1].textContent)")
    return [float(cell.split()[0]) for cell in rows]


def marks(page, panel, colour):
    """How many pixels of a figure have the colour."""
    image = Image.open(io.BytesIO(page.screenshot(clip=page.locator(f"#{panel}-figure").bounding_box())))
    return (np.asarray(image.convert("RGB")) == list(bytes.fromhex(colour[1:]))).all(axis=-1).sum()


def place(board, **where):
    board.scene = board.scene.model_copy(update={"targets": (Scatterer(**where),) if where else ()})


def test_see_a_target_switch_off_calibrate_record_and_close_the_tab(browser, tmp_path):
    config = write_config(tmp_path / "b.yaml", BOARD | {"scene": {"targets": BOARD["scene"]["targets"]}})
    with tbmimo.emulate(config) as board, viewing(tmp_path, board.uri, "-c", config) as view:
        with tab(browser, view) as page:
            lamp, flags, verdict = (page.locator(f"#{name}") for name in ("lamp", "flags", "verdict"))
            expect(lamp).to_have_text("TRANSMITTING")
            expect(flags).to_contain_text("angles may be far off")
            assert board.transmitting
            page.click("#off")
            expect(lamp).to_have_text("Silent")
            assert board.muted

            page.click("#calibrate")
            expect(page.locator("#reflector")).to_be_disabled()
            place(board)
            page.click("#background")
            expect(verdict).to_have_text("The empty room: pass")
            expect(lamp).to_have_text("Silent")
            assert board.muted
            page.fill("#theta", "-4")
            page.fill("#range", "30")
            page.click("#reflector")
            expect(verdict).to_contain_text("The reflector: FAIL")
            place(board, theta_deg=-4, range_m=30, rcs_db=10)
            page.click("#reflector")
            expect(verdict).to_have_text("The reflector: pass")
            page.click("#guide-close")

            place(board, theta_deg=8, range_m=60)
            page.click("#on")
            expect(flags).to_contain_text("This CPI has none")
            wait_until(lambda: pytest.approx(8, abs=0.5) in thetas(page))

            page.fill("#tx-gain", "-33")
            expect(page.locator("#gain-warning")).to_contain_text("void the calibration")
            page.click("#gains")
            expect(page.locator("#gain-warning")).to_contain_text("was -30 and is now -33")
            expect(flags).not_to_contain_text("This CPI has none")
            page.fill("#tx-gain", "-30")
            page.click("#gains")
            expect(flags).to_contain_text("This CPI has none")

            page.keyboard.press("r")
            page.keyboard.press("Space")
            expect(page.locator("#status")).to_contain_text("Picture paused. Still transmitting")
            expect(page.locator("#tape")).to_contain_text("Recording")
            expect(page.locator("#tape")).not_to_contain_text(": 0 CPIs")
            assert board.transmitting
        said = ended(view)
        assert board.muted
        (calibration,), (recording,) = (
            list(tmp_path.glob(f"{kind}-*.h5")) for kind in ("calibration", "tbmimo")
        )
        assert calibration.name in said
        with tbmimo.open(board.uri, config, calibration=calibration, cpis=1) as source:
            assert next(iter(source)).flags == ()
    with Recording(recording) as frames:
        assert frames.finished
        assert frames.header.calibration.corrects_channels


def test_scrub_a_recording_whose_name_is_markup(browser, tmp_path):
    header, frames = simulated(make_bench(**LINEAR), 6)
    frames[2] = replace(frames[2], flags=(tbmimo.Flag.CLIPPED,))
    name = "<img src=x onerror=fail()>.h5"
    write_recording(tmp_path / name, header, frames)
    with viewing(tmp_path, name) as view, tab(browser, view) as page:
        heading = page.locator("#heading")
        expect(heading).to_contain_text("CPI 5: 2 targets")
        expect(page.locator("#status")).to_have_text("Paused: 6 of 6 CPIs")
        assert thetas(page) == pytest.approx([-12, 18], abs=0.5)
        assert name in page.title()
        assert not page.locator("img").count()
        wait_until(lambda: marks(page, "room", ESTIMATE) > 20)  # Two small crosses.
        for part in page.locator("header > :visible, section, fieldset:visible").all():
            expect(part).to_be_in_viewport(ratio=0.99)

        page.fill("#position", "2")
        expect(page.locator("#flags")).to_contain_text("An ADC reached full scale")
        page.select_option("#map", "range-angle")
        page.select_option("#method", "vandermonde")
        expect(heading).to_contain_text("CPI 2: 2 targets, by vandermonde")
        wait_until(lambda: marks(page, "map", DOUBTED) > 50)
        assert not marks(page, "map", ESTIMATE)
        page.keyboard.press("ArrowLeft")
        page.keyboard.press("ArrowLeft")
        expect(heading).to_contain_text("CPI 0")
        page.keyboard.press("q")
        expect(page.locator("#alarm")).to_contain_text("has ended")
        ended(view)
