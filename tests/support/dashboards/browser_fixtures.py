import shutil

import pytest

from tests.support.availability import missing

# Without these, Chromium itself calls out to the network.
QUIET_CHROMIUM = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        missing("chromium is not on PATH.")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=program, args=QUIET_CHROMIUM)
        yield chromium
        chromium.close()


@pytest.fixture
def open_report(browser):
    """Opens a report's file. The test fails if it logs an error or asks for anything else."""
    context = browser.new_context(offline=True, viewport={"width": 1280, "height": 900})
    faults = []

    def open_(path):
        page = context.new_page()
        page.on(
            "console",
            lambda entry: entry.type in ("error", "warning") and faults.append(entry.text),
        )
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on(
            "request", lambda request: request.url != path.as_uri() and faults.append(request.url)
        )
        page.goto(path.as_uri())
        page.wait_for_selector("body[data-ready]")
        return page

    yield open_
    context.close()
    assert faults == []
