"""Users of the live view, each a process of its own: `python -m support.window_user NAME ARGUMENTS...`.

A user is a generator that clicks and types in the real window, and yields each condition that it waits for.
It leaves screenshots in the working folder.
"""

import inspect
import sys
import time

import numpy as np
from PIL import Image
from PySide6.QtCore import Qt, QTimer
from PySide6.QtTest import QTest

import tbmimo
from support.pictures import PATIENCE_S
from tbmimo.cli import main
from tbmimo.marks import ESTIMATE
from tbmimo.view.window import Window


def click(button):
    QTest.mouseClick(button, Qt.MouseButton.LeftButton)


def screenshot(window, name):
    """What the X server shows, as (height, width, 3)."""
    window.repaint()
    assert window.screen().grabWindow(window.winId()).save(f"{name}.png")
    return np.asarray(Image.open(f"{name}.png").convert("RGB"))


def marked_angles(window):
    return sorted(window.maps["range-angle"].sound.points.getData()[0])


def records(window):
    yield lambda: window.shown is not None
    click(window.record)
    yield lambda: "Recording" in window.tape.text()
    click(window.pause)
    yield lambda: "paused" in window.state.text()
    yield lambda: int(window.tape.text().split()[-2]) >= 10
    click(window.record)
    yield lambda: "Recorded" in window.tape.text()
    held = window.shown.result.cpi
    QTest.keyClick(window, Qt.Key.Key_Space)
    yield lambda: window.shown.result.cpi > held + 5
    np.testing.assert_allclose(marked_angles(window), [-12, 18], atol=0.5)
    ends = window.maps["range-angle"].sound.bars.getData()[0].reshape(2, 2, 2)[:, 0]
    np.testing.assert_allclose(
        np.diff(ends)[:, 0] / 2, [t.theta_std_deg for t in window.shown.result.targets]
    )
    assert "no flags" in window.flags.text()
    orange = list(bytes.fromhex(ESTIMATE[1:]))
    assert (screenshot(window, "live") == orange).all(axis=-1).sum() > 50
    QTest.keyClick(window, Qt.Key.Key_Q)


def seeks(window):
    yield lambda: window.state.text() == "Paused: 6 of 6 CPIs" and window.shown.result.cpi == 5
    window.slider.setValue(2)
    yield lambda: window.shown.result.cpi == 2
    assert "flagged: clipped" in window.flags.text()
    assert not marked_angles(window)
    assert len(window.maps["range-angle"].flagged.points.points()) == 2
    screenshot(window, "flagged")
    QTest.keyClick(window, Qt.Key.Key_Left)
    QTest.keyClick(window, Qt.Key.Key_Left)
    yield lambda: window.shown.result.cpi == 0
    window.close()


def looks_at_one_gate(window):
    yield lambda: window.shown is not None
    lines = window.maps["range-angle"].sound.lines.getData()[0]
    np.testing.assert_allclose(lines, [-12, -12], atol=0.5)
    screenshot(window, "one-gate")
    window.close()


def sees_a_stall(window, board):
    yield lambda: window.shown is not None
    assert board.transmitting
    board.inject("hang", lasts_s=3)
    yield lambda: "stalled" in window.state.text()
    click(window.pause)
    yield lambda: window.pause.text() == "Play"
    assert "stalled" in window.state.text()
    screenshot(window, "stalled")
    click(window.pause)
    yield lambda: window.state.text().startswith("Transmitting") and "gap in 1" in window.state.text()
    assert board.transmitting
    window.close()


def leaves_during_a_stall(window, board):
    yield lambda: window.shown is not None
    board.inject("hang", lasts_s=4)
    yield lambda: "stalled" in window.state.text()
    window.close()


def sees_a_failure(window, board):
    yield lambda: window.shown is not None
    board.inject("drop_link")
    yield lambda: window.state.text().startswith("Stopped") and "Recorded" in window.tape.text()
    assert "Lost the board" in window.state.text()
    assert board.muted
    assert not window.record.isEnabled()
    screenshot(window, "failed")
    window.close()


def _act(window, steps):
    """Step through a user from the window's own event loop, so that a frozen window fails the test."""
    condition, deadline = window.isActiveWindow, time.monotonic() + PATIENCE_S

    def step():
        nonlocal condition
        assert time.monotonic() < deadline, f"Stuck at: {window.state.text()}"
        if condition():
            condition = next(steps, bool)
        QTimer.singleShot(20, window, step)

    QTimer.singleShot(0, window, step)


def _run(name, *arguments):
    user, boards = globals()[name], []
    if "board" in inspect.signature(user).parameters:
        boards = [tbmimo.emulate(arguments[1])]
        arguments = (boards[0].uri, *arguments)

    def show(window):
        super(Window, window).show()
        # No window manager runs on a virtual screen to give it the keyboard.
        window.activateWindow()
        _act(window, user(window, *boards))

    Window.show = show
    sys.argv = ["tbmimo", "view", *arguments]
    try:
        main()
    finally:
        for board in boards:
            assert board.muted
            board.close()


if __name__ == "__main__":
    _run(*sys.argv[1:])
