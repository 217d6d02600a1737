"""The page in Chromium, against the real command. These need the `browser` extra, and `chromium` on PATH."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pandas as pd
import pytest

CHROMIUM = shutil.which("chromium")
# CI sets the variable, so that a missing browser fails there.
if not (CHROMIUM and find_spec("playwright")) and not os.environ.get("VID2DAE_TEST_BROWSER"):
    pytest.skip("needs Playwright and Chromium", allow_module_level=True)

from playwright.sync_api import expect, sync_playwright  # noqa: E402

# Milliseconds. Only a broken page waits this long.
PATIENCE = 180_000
SMALL_LAPTOP = {"width": 1280, "height": 600}


@pytest.fixture(scope="module")
def browser():
    assert CHROMIUM
    expect.set_options(timeout=PATIENCE)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=CHROMIUM, args=["--disable-gpu", "--disable-quic"]
        )
        yield browser
        browser.close()


@pytest.fixture
def lab(start_lab):
    with start_lab("--no-browser") as lab:
        yield lab


@pytest.fixture
def page(browser, lab):
    """The empty page. No script may fail, and nothing may be asked of another server."""
    context = browser.new_context(viewport=SMALL_LAPTOP, permissions=["clipboard-read", "clipboard-write"])
    context.set_default_timeout(PATIENCE)
    page, errors, asked = context.new_page(), [], []
    page.on("pageerror", lambda error: errors.append(error.stack))
    page.on("request", lambda request: asked.append(request.url))
    page.goto(lab.address)
    expect(page.get_by_text("Drop a clip or a table here")).to_be_visible()
    yield page
    context.close()
    assert not errors
    assert all(url.startswith(lab.address) for url in asked)


def drop(page, name, content):
    transfer = page.evaluate_handle(
        """([name, bytes]) => {
            const transfer = new DataTransfer();
            transfer.items.add(new File([new Uint8Array(bytes)], name));
            return transfer;
        }""",
        [name, list(content)],
    )
    page.dispatch_event("body", "drop", {"dataTransfer": transfer})


def finished(page):
    expect(page.locator("#bench")).to_have_attribute("aria-busy", "false")


def press(page, name):
    page.get_by_role("button", name=name, exact=True).first.click()


def downloaded(page, name):
    with page.expect_download() as started:
        page.get_by_role("link", name=name).click()
    return started.value.path()


def model_of(page):
    finished(page)
    expect(page.locator("#problem")).to_be_hidden()
    return json.loads(downloaded(page, "Model (JSON)").read_text(encoding="utf-8"))


def figure(model, name):
    return next(each["value"] for each in model["quantities"] if each["name"] == name)


def on_screen(page, bench, pixel):
    box = page.locator("#stage").bounding_box()
    zoom = np.divide((box["width"], box["height"]), bench.size)
    return ((box["x"], box["y"]) + np.add(pixel, 0.5) * zoom).tolist()


def is_drawn_at(page, bench, kind, pixel):
    box = page.locator(f"#marks circle.{kind}").bounding_box()
    centre = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
    return centre == pytest.approx(on_screen(page, bench, pixel), abs=2)


def drag(page, start, end):
    page.mouse.move(*start)
    page.mouse.down()
    page.mouse.move(*end, steps=4)
    page.mouse.up()


def drag_handle(page, name, share):
    page.locator("#timeline").scroll_into_view_if_needed()
    line, handle = (
        page.locator("#timeline").bounding_box(),
        page.get_by_role("slider", name=name).bounding_box(),
    )
    y = line["y"] + line["height"] / 2
    drag(page, (handle["x"] + handle["width"] / 2, y), (line["x"] + share * line["width"], y))


def tab_to(page, identifier):
    for _ in range(60):
        if page.evaluate("document.activeElement.id") == identifier:
            return
        page.keyboard.press("Tab")
    pytest.fail(f"Tab never reaches {identifier}")


def test_a_wrong_clip_is_put_right_and_its_command_gives_the_same_model(page, crowded_clip, bench, tmp_path):
    page.set_input_files("#file", crowded_clip)
    finished(page)
    page.get_by_label("Length").fill("1")
    press(page, "Analyse again")
    assert figure(model_of(page), "g") == pytest.approx(20, rel=0.02)  # the next bench's pendulum

    press(page, "Click the marker…")
    page.mouse.click(*on_screen(page, bench, bench.at(0)))
    press(page, "Done")
    assert figure(model_of(page), "g") == pytest.approx(9.81, rel=0.01)
    expect(page.locator("#verdict .status")).to_have_text("ok")
    expect(page.locator("#findings")).to_contain_text(re.compile(r"θ″=−9\.[78]\d*\(\d+\)sinθ"))

    page.get_by_role("slider", name="Frame").fill("44")
    press(page, "Next frame")
    expect(page.get_by_alt_text("Frame 46")).to_be_visible()
    assert is_drawn_at(page, bench, "marker", bench.at(1.5))
    assert is_drawn_at(page, bench, "simulated", bench.at(1.5))
    assert is_drawn_at(page, bench, "pivot", bench.pivot)

    # The clicked marker must still be the one that is followed from the new start.
    drag_handle(page, "Start of the time range", 15 / 119)
    drag_handle(page, "End of the time range", 111 / 119)
    press(page, "Analyse again")
    assert figure(model_of(page), "g") == pytest.approx(9.81, rel=0.01)
    track = pd.read_csv(downloaded(page, "Track (CSV)"))
    assert track.t.to_numpy() == pytest.approx(bench.times[15:112], abs=1e-4)
    assert track[["x", "y"]].to_numpy() == pytest.approx(bench.positions(track.t)[:, 0], abs=1)

    page.get_by_label("Try your own equations").fill("theta'' = -k*sin(theta) - c*theta'")
    press(page, "Fit")
    model = model_of(page)
    assert {p["name"]: p["value"] for p in model["parameters"]} == pytest.approx(
        {"k": 9.81, "c": 0.2}, abs=0.1
    )
    expect(page.locator("#attempts tbody tr")).to_have_count(2)
    expect(page.locator("#marks circle.pivot")).to_have_count(1)
    assert "Phase portrait" in downloaded(page, "Report (HTML)").read_text(encoding="utf-8")

    press(page, "Copy")
    expect(page.locator("#copy")).to_have_text("Copied")
    command = page.evaluate("navigator.clipboard.readText()")
    assert command == model["provenance"].pop("command")
    words = [sys.executable, "-m", *shlex.split(command), "--json", tmp_path / "again.json"]
    subprocess.run(words, cwd=crowded_clip.parent, check=True, capture_output=True)
    again = json.loads((tmp_path / "again.json").read_text(encoding="utf-8"))
    del again["provenance"]["command"]
    assert again == model


def test_a_ruler_and_the_slow_motion_rate_set_the_units_and_outlast_a_reload(page, clip, bench):
    page.set_input_files("#file", clip)
    expect(page.get_by_alt_text("Frame 1")).to_be_visible()
    page.get_by_label("Slow motion").fill("60")
    press(page, "Draw a ruler…")
    drag(page, on_screen(page, bench, (50, 160)), on_screen(page, bench, (250, 160)))
    page.keyboard.type("0.5\n")
    finished(page)
    command = page.locator("#command").inner_text()

    page.reload()
    assert figure(model_of(page), "g") == pytest.approx(9.81, rel=0.02)  # 0.25 m long, at twice the pace
    expect(page.get_by_label("Slow motion")).to_have_value("60")
    expect(page.locator("#measured")).to_have_text("0.5 m long")
    expect(page.locator("#command")).to_have_text(command)
    expect(page.locator("#unapplied")).to_be_hidden()
    assert is_drawn_at(page, bench, "marker", bench.at(0))

    # A small laptop shows the picture, the plot and the equation at once.
    page.evaluate("scrollTo(0, 0)")
    for part in ("#stage", "#canvas", "#findings math >> nth=0"):
        expect(page.locator(part)).to_be_in_viewport(ratio=0.99)
    for width in (1280, 960, 600):
        page.set_viewport_size({"width": width, "height": 600})
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def test_the_keyboard_alone_steps_trims_and_names_the_marker(page, crowded_clip, bench):
    tab_to(page, "choose")
    page.locator("#file").evaluate("input => { input.onclick = () => { window.asked = true; return false } }")
    page.keyboard.press("Enter")
    assert page.evaluate("window.asked")  # the system's own dialog would have opened
    page.set_input_files("#file", crowded_clip)
    finished(page)
    tab_to(page, "stage")
    for key in ("Shift+ArrowRight", "ArrowLeft"):
        page.keyboard.press(key)
    expect(page.get_by_alt_text("Frame 10")).to_be_visible()

    tab_to(page, "first")
    page.keyboard.press("PageUp")
    tab_to(page, "pick")
    page.keyboard.press("Enter")
    expect(page.get_by_alt_text("Frame 11")).to_be_visible()
    x, y = (bench.at(10 / 30) - np.divide(bench.size, 2)).round().astype(int)
    for steps, (back, on) in ((x, ("Left", "Right")), (y, ("Up", "Down"))):
        key = f"Arrow{on if steps > 0 else back}"
        for stroke in [f"Shift+{key}"] * (abs(steps) // 10) + [key] * (abs(steps) % 10):
            page.keyboard.press(stroke)
    page.keyboard.press("Space")
    page.keyboard.press("Enter")
    expect(page.locator("#pick")).to_be_focused()
    model = model_of(page)
    assert figure(model, "period") == pytest.approx(2 * np.pi / np.sqrt(9.81), rel=0.01)
    assert model["provenance"]["options"]["start"] == pytest.approx(10 / 30, abs=1e-3)
    for identifier in ("equations", "get-report", "copy"):
        tab_to(page, identifier)


def test_progress_counts_frames_and_the_page_outlasts_a_cancel_and_failures(page, long_clip):
    page.set_input_files("#file", long_clip)
    expect(page.locator("#count")).to_have_text(re.compile(r"frame \d+ of 6000"))
    press(page, "Cancel")
    expect(page.get_by_role("alert")).to_contain_text("Cancelled")
    expect(page.locator("#progress")).to_be_hidden()
    expect(page.locator("#get-model")).not_to_have_attribute("href", re.compile("."))

    page.get_by_label("End, in seconds").fill("0.05")
    press(page, "Analyse again")
    expect(page.get_by_role("alert")).to_contain_text("too few frames")
    drop(page, "notes.mp4", b"no film")
    expect(page.get_by_role("alert")).to_contain_text("notes.mp4 is not a video")

    page.get_by_label("End, in seconds").fill("3.9")
    press(page, "Analyse again")
    assert model_of(page)["status"] == "ok"


def test_a_tables_names_stay_text_and_a_slip_keeps_the_result(page, lab, decay):
    name, column = "<img src=x onerror=alert(1)>.csv", "<b>B</b><img src=x>"
    drop(page, name, decay("A", column).encode())
    assert model_of(page)["status"] == "ok"
    expect(page.locator("#name")).to_have_text(name)
    expect(page.locator("#findings math", has_text=column).first).to_be_visible()
    expect(page.locator("#plots")).to_contain_text(column)
    expect(page.locator("#viewer")).to_be_hidden()

    page.get_by_label("Try your own equations").fill("A' = -k*<b>A")
    press(page, "Fit")
    expect(page.get_by_role("alert")).to_contain_text("A' = -k*<b>A")
    expect(page.locator("#earlier")).to_be_visible()
    assert page.locator("b, img[src=x]").count() == 0

    page.get_by_label("Try your own equations").fill("A' = -k*A")
    press(page, "Fit")
    assert model_of(page)["parameters"][0]["value"] == pytest.approx(0.5, rel=0.02)

    lab.process.terminate()
    expect(page.get_by_role("alert")).to_contain_text("vid2dae lab has stopped")
