"""`tbmimo view` in a process of its own, and headless Chromium to use it with."""

import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager

#: Chromium is to talk to the view and to nothing else.
_FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


def chromium_path():
    return shutil.which("chromium") or shutil.which("chromium-browser")


@contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium_path(), args=_FLAGS)
        try:
            yield browser
        finally:
            browser.close()


@contextmanager
def viewing(folder, *arguments):
    """The process, with the first line of its output as `url`."""
    with subprocess.Popen(
        [sys.executable, "-m", "tbmimo", "view", *map(str, arguments), "--port", "0", "--no-browser"],
        cwd=folder,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        # A test run in the background would hand these down as ignored.
        preexec_fn=lambda: [signal.signal(n, signal.SIG_DFL) for n in (signal.SIGINT, signal.SIGHUP)],
    ) as view:
        try:
            view.url = view.stdout.readline().strip()
            assert view.url, view.stderr.read()
            yield view
        finally:
            view.kill()
