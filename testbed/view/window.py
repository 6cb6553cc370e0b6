"""The window: it polls a feed, and never waits for it."""

from collections.abc import Callable
from functools import partial

import pyqtgraph as pg
from PySide6.QtCore import QSignalBlocker, Qt, QTimer
from PySide6.QtGui import QFontDatabase, QKeySequence, QPainter, QShortcut
from PySide6.QtWidgets import QHBoxLayout, QLabel, QPlainTextEdit, QPushButton, QSlider, QVBoxLayout, QWidget

from tbmimo.dsp.chain.maps import angle_axes
from tbmimo.marks import SHADES
from tbmimo.model.tables import result_text
from tbmimo.view.feed import Feed, Snapshot, Status
from tbmimo.view.panels import HistoryPanel, LevelsPanel, MapPanel
from tbmimo.view.playback import Playback
from tbmimo.view.radio import RadioFeed

REFRESH_MS = 50
_TEXT = "#d7dee6"
_TONES = {"": "#1b2638", "good": "#14532d", "doubt": "#7a5200", "bad": "#a11d33"}
_STYLE = f"""
QWidget {{ background: {SHADES[0]}; color: {_TEXT} }}
QPlainTextEdit {{ border: none }}
QPushButton {{ background: #2b3b55; border: none; border-radius: 4px; padding: 7px; min-width: 110px }}
QPushButton:disabled {{ color: #6b7a8c }}
QSlider::groove {{ background: #2b3b55; height: 6px }}
QSlider::handle {{ background: {_TEXT}; width: 12px; margin: -6px 0; border-radius: 3px }}
"""


class Banner(QLabel):
    """A line of plain text whose colour says how things stand."""

    def __init__(self) -> None:
        super().__init__(textFormat=Qt.TextFormat.PlainText, wordWrap=True)
        self.status = Status("", "bad")
        self.tell(Status(""))

    def tell(self, status: Status) -> None:
        if status.tone != self.status.tone:
            self.setStyleSheet(f"background: {_TONES[status.tone]}; border-radius: 4px; padding: 7px")
        self.status = status
        self.setText(status.text)


class Window(QWidget):
    def __init__(self, feed: Feed, title: str) -> None:
        super().__init__(styleSheet=_STYLE)
        self.setWindowTitle(title)
        self.resize(1180, 800)
        self._feed = feed
        self.shown: Snapshot | None = None
        self.state, self.flags, self.tape = Banner(), Banner(), Banner()
        self.pause, self.record = QPushButton(), QPushButton()
        self.slider = QSlider(Qt.Orientation.Horizontal)
        self.targets = QPlainTextEdit(readOnly=True, lineWrapMode=QPlainTextEdit.LineWrapMode.NoWrap)
        self.targets.setFont(QFontDatabase.systemFont(QFontDatabase.SystemFont.FixedFont))
        self.targets.setFixedHeight(7 * self.targets.fontMetrics().lineSpacing())
        pg.setConfigOptions(background=SHADES[0], foreground=_TEXT)
        self._plots = pg.GraphicsLayoutWidget()
        self._plots.setRenderHint(QPainter.RenderHint.SmoothPixmapTransform)

        banners, column = QHBoxLayout(), QVBoxLayout(self)
        banners.addWidget(self.state, 1)
        banners.addWidget(self.flags, 1)
        column.addLayout(banners)
        column.addWidget(self._plots, 1)
        column.addWidget(self.targets)
        column.addLayout(self._controls())
        # The timer also lets Python run its signal handlers, which it cannot while Qt waits for events.
        timer = QTimer(self, interval=REFRESH_MS)
        timer.timeout.connect(self.refresh)
        timer.start()
        self.refresh()

    def _controls(self) -> QHBoxLayout:
        feed, row = self._feed, QHBoxLayout()
        keys: dict[str, Callable[[], object]] = {"Space": self.pause.click, "Q": self.close}
        self.pause.clicked.connect(self._toggle_pause)
        row.addWidget(self.pause)
        if isinstance(feed, Playback):
            self.slider.setRange(0, feed.count - 1)
            self.slider.valueChanged.connect(feed.seek)
            row.addWidget(self.slider, 1)
            keys |= {"Left": partial(self._step, -1), "Right": partial(self._step, 1)}
        elif isinstance(feed, RadioFeed):
            tape = feed.tape
            self.record.clicked.connect(lambda: tape.stop() if tape.running else tape.start())
            row.addWidget(self.record)
            row.addWidget(self.tape, 1)
            keys["R"] = self.record.click
        for key, action in keys.items():
            QShortcut(QKeySequence(key), self).activated.connect(action)
        for widget in (self.pause, self.record, self.slider, self.targets):
            widget.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        return row

    def _toggle_pause(self) -> None:
        self._feed.paused = not self._feed.paused

    def _step(self, cpis: int) -> None:
        self._feed.paused = True
        self.slider.setValue(self.slider.value() + cpis)

    def refresh(self) -> None:
        feed = self._feed
        self.state.tell(feed.status())
        self.pause.setText("Play" if feed.paused else "Pause")
        if isinstance(feed, RadioFeed):
            self.tape.tell(feed.tape.status())
            self.record.setText("Stop recording" if feed.tape.running else "Record")
            self.record.setEnabled(not feed.tape.busy and (feed.tape.running or feed.failure is None))
        elif isinstance(feed, Playback) and not self.slider.isSliderDown():
            with QSignalBlocker(self.slider):
                self.slider.setValue(feed.position)
        if (snapshot := feed.latest) is not None and snapshot is not self.shown:
            self._draw(snapshot)

    def _draw(self, snapshot: Snapshot) -> None:
        if self.shown is None:
            upper, lower = (self._plots.addLayout(row=row, col=0) for row in range(2))
            for row, share in enumerate((3, 2)):
                self._plots.ci.layout.setRowStretchFactor(row, share)
            self.maps = {name: MapPanel(upper, power) for name, power in snapshot.maps.items()}
            self._histories = [HistoryPanel(lower, angle) for angle in angle_axes(self._feed.bench) if angle]
            self._levels = LevelsPanel(lower, snapshot.levels)
        self.shown, result = snapshot, snapshot.result
        for name, panel in self.maps.items():
            panel.show(snapshot.maps[name], snapshot.moment)
        for history in self._histories:
            history.show(snapshot.history)
        self._levels.show(snapshot.levels)
        scrolled = self.targets.verticalScrollBar().value()
        self.targets.setPlainText("" if snapshot.excuse else result_text(result))
        self.targets.verticalScrollBar().setValue(scrolled)
        flags = f"is flagged: {', '.join(result.flags)}" if result.flags else "has no flags"
        text = f"CPI {result.cpi} {flags}" + f". No estimate: {snapshot.excuse}" * bool(snapshot.excuse)
        self.flags.tell(Status(text, "doubt" if result.flags or snapshot.excuse else "good"))
