"""Headless Chromium, as the system has it."""

import os
import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import sync_playwright


@contextmanager
def chromium():
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not program:
        (pytest.fail if os.environ.get("GEOSONDE_REQUIRE_DATA") else pytest.skip)("needs Chromium on the PATH")
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=program) as browser:
        yield browser


def drawn(page, what=""):
    """Wait until the map shows the whole of a layer and slot."""
    page.wait_for_selector(f'#map[data-drawn*="{what or " "}"]')
