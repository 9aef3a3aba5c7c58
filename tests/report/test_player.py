"""The report's animation, in a real browser."""

import os
import shutil
import time

import pytest

from itk_regopt import breathing_phantom, register_sequence
from itk_regopt.report import write_motion_report

OFFLINE = ["background-networking", "component-update", "sync", "quic", "gpu"]


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    program = shutil.which("chromium") or shutil.which("google-chrome")
    driver = shutil.which("chromedriver")
    if not (program and driver):
        pytest.skip("no browser: put Chromium and its chromedriver on the PATH")
    webdriver = pytest.importorskip(
        "selenium.webdriver", reason="selenium is missing: install .[dev]"
    )
    options = webdriver.ChromeOptions()
    options.binary_location = program
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    flags = ["headless", "no-first-run", f"user-data-dir={tmp_path_factory.mktemp('profile')}"]
    flags += [f"disable-{name}" for name in OFFLINE]
    if hasattr(os, "geteuid") and os.geteuid() == 0:  # or Chromium does not start
        flags.append("no-sandbox")
    for flag in flags:
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        yield opened


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    series, path = breathing_phantom((64, 64), 4).series, tmp_path_factory.mktemp("run") / "r.html"
    write_motion_report(path, register_sequence(series, cyclic=True), series)
    return path.as_uri()


def load(browser, address, motion):
    features = [{"name": "prefers-reduced-motion", "value": motion}]
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": features})
    browser.get(address)
    return browser.find_elements("css selector", "#controls > *")


def visible(browser):
    """The name of the one picture that is drawn."""
    script = """return [...document.querySelectorAll("#film img")]
        .filter((picture) => picture.offsetHeight && picture.naturalWidth).map(({ alt }) => alt)"""
    (name,) = browser.execute_script(script)
    return name


def changes(browser, count, seconds):
    seen, end = [visible(browser)], time.monotonic() + seconds
    while len(seen) <= count and time.monotonic() < end:
        if (name := visible(browser)) != seen[-1]:
            seen.append(name)
    return seen[1:]


def test_it_plays_round_and_round_and_pauses(browser, address):
    button, _, caption = load(browser, address, "no-preference")
    seen = changes(browser, 12, seconds=60)
    assert len(seen) == 12 and set(seen) == {f"Frame {k}" for k in range(4)}
    assert button.text == "Pause"
    button.click()
    assert button.text == "Play" and changes(browser, 1, seconds=1) == []
    assert caption.text == visible(browser)
    assert browser.get_log("browser") == []


def test_the_slider_chooses_a_frame_and_stops_the_film(browser, address):
    from selenium.webdriver import Keys

    button, slider, caption = load(browser, address, "no-preference")
    slider.send_keys(Keys.HOME, Keys.END, Keys.LEFT)
    assert (visible(browser), caption.text, button.text) == ("Frame 2", "Frame 2", "Play")


def test_it_waits_for_a_reader_who_wants_less_motion(browser, address):
    button, _, _ = load(browser, address, "reduce")
    assert visible(browser) == "Frame 0" and changes(browser, 1, seconds=1) == []
    button.click()
    assert changes(browser, 1, seconds=60)
