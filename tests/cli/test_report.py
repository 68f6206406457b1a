import os
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from laplace_nn.video import frame_at
from tests.video.memory import roll

MARKUP = "<img src=x onerror=alert(1)> & {{data}} <!--<script>"
QUIET = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
QUIET += ["--disable-background-networking", "--disable-component-update"]


@pytest.fixture(scope="module")
def browser():
    names = (os.environ.get("LAPLACE_NN_CHROMIUM"), "chromium", "chromium-browser", "google-chrome")
    program = next(filter(None, (shutil.which(name) for name in names if name)), None)
    if not program:
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop("install Chromium, or set LAPLACE_NN_CHROMIUM (see docs/reference/development.md)")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=QUIET)


@pytest.fixture
def visit(browser):
    """Opens a page, which may not fail, raise a dialog or ask for anything but videos."""
    page, surprises = browser.new_page(offline=True), []
    page.on("pageerror", lambda error: surprises.append(error))
    page.on("console", lambda message: surprises.append(message.text))
    page.on("dialog", lambda dialog: (surprises.append(dialog.message), dialog.dismiss()))
    allowed = ("document", "media")
    page.on("request", lambda sent: sent.resource_type in allowed or surprises.append(sent.url))

    def visit(path):
        page.goto(path.as_uri())
        if page.locator("#pointer").count():
            expect(page.locator("#pointer")).to_be_focused()  # autofocus can come after the load
        return page

    yield visit
    page.close()
    assert not surprises


def shares(page):
    names, values = (page.locator(part).all_inner_texts() for part in (".name", ".share"))
    return {name: int(value.rstrip("%")) for name, value in zip(names, values, strict=True)}


def test_the_slider_moves_from_paris_to_london(cli, visit, trip, cities, tmp_path):
    report = tmp_path / "report.html"
    cli.text("recall", trip, "--ago", 38, "--label", *cities, "--report", report)
    assert str(tmp_path.parent) not in report.read_text()
    page = visit(report)
    first = page.locator("#frames img").first
    assert shares(page)["paris.png"] > 95
    assert page.locator("#frames figcaption").first.inner_text().count("paris.mp4 at 0:0")
    paris = first.get_attribute("src")
    for _ in range(5):
        page.keyboard.press("ArrowRight")
    assert page.inner_text("#age") == "About 17 s ago"
    assert shares(page)["london.png"] > 95
    assert first.get_attribute("src") != paris
    page.wait_for_function("() => [...document.images].every(i => i.naturalWidth === 256)")


@pytest.mark.skipif(os.name == "nt", reason="Windows allows no markup in a file's name")
def test_markup_stays_text_and_the_videos_are_not_needed(cli, visit, clips, cities, tmp_path):
    video = shutil.copy(clips / "paris.mp4", tmp_path / f"{MARKUP}\x1b.mp4")
    memory, report = tmp_path / f"{MARKUP}.memory", tmp_path / "report.html"
    (tmp_path / "<").mkdir()
    labels = [shutil.copy(cities[0], tmp_path / folder / "script><b>.png") for folder in "<."]
    frame_at(video, 1).image.save(cue := tmp_path / f"{MARKUP}.png")
    cli.text("remember", video, video, "--memory", memory, "--encoder", "thumbnail", "--gap", "1h")
    video.unlink()
    options = ("--cue", cue, "--label", *labels, "--report", report)
    text = cli.text("recall", memory, "--ago", "1h", *options)
    assert f"{MARKUP}\\x1b.mp4" in text

    page = visit(report)
    assert (page.inner_text("#name"), page.inner_text("#cue-name")) == (memory.name, cue.name)
    assert list(shares(page)) == list(map(str, labels))
    assert "</script>" in str(labels[0])
    assert MARKUP in page.locator("#frames figcaption").first.inner_text()
    assert page.locator("img[src=x], #labels b").count() == 0
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    page.locator("#pointer").fill("25")
    assert "Nothing was recorded" in page.inner_text("#note")
    assert not page.is_visible("#frames")


def test_a_roll_s_reports_move_by_day_and_play_the_moment(cli, visit, tmp_path):
    for year, seed in [(2015, 3), (2021, 4)]:
        path = tmp_path / "roll" / str(year) / "a #1?.mp4"
        roll.video(path, [1, 2, seed], creation_time=f"{year}-03-10T12:00:00Z")
    memory, report, cue = tmp_path / "m", tmp_path / "r.html", roll.photo(tmp_path / "cue.png", 2)
    cli.text("index", tmp_path / "roll", "--memory", memory, "--encoder", "thumbnail")

    cli.text("recall", memory, "--at", "2015-03-10", "--cue", cue, "--report", report)
    page = visit(report)
    assert "2015/a #1?.mp4 at 0:04.9" in page.inner_text("#frames")
    page.keyboard.press("ArrowRight")
    assert page.inner_text("#age") == "On 2021-03-10" and "2021/a" in page.inner_text("#frames")

    cli.text("locate", memory, "--image", cue, "--report", report)
    page = visit(report)
    assert page.locator("#frames figure").count() == 2 and not page.is_visible("#note")
    page.locator("#frames img").first.click()
    page.wait_for_function("() => video.played.length")
    assert 2 <= page.evaluate("video.played.start(0)") < 4
    cli.text("locate", memory, "--image", roll.photo(cue, 9), "--report", report)
    assert "No match" in visit(report).inner_text("#note")


def test_a_report_replaces_a_page_but_nothing_else(cli, trip, tmp_path):
    memory = shutil.copy(trip, tmp_path / "m.html")
    assert "no web page" in cli.error("recall", memory, "--ago", 9, "--report", memory)
    assert memory.read_bytes() == trip.read_bytes()
    for _ in range(2):
        cli.text("recall", memory, "--ago", 9, "--report", tmp_path / "report.html")


def test_no_match_shows_the_closest(cli, visit, trip, cities, tmp_path):
    report = tmp_path / "report.html"
    answer = cli.json("recall", trip, "--ago", 38, "--cue", cities[2], "--report", report)
    candidate = visit(report).locator("#candidate")
    expect(candidate).to_contain_text(f"score {answer['closest']['score']:.2f}; a match needs")
    expect(candidate.locator("img")).to_be_visible()
