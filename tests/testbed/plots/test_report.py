"""`tbmimo report`, its sums, and the page that it is written on."""

import tracemalloc
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest

import tbmimo
from support import tools
from support.pictures import LINEAR, damage, simulated, write_recording
from tbmimo import Flag, Result, Target
from tbmimo.calibration.conditions import tensor_conditions_of
from tbmimo.model.calibration import Calibration
from tbmimo.model.flags import EXPLANATIONS
from tbmimo.plots import Page, survey as surveys
from tbmimo.plots.report import report_page


class Read(HTMLParser):
    """A page's tags, the addresses that it loads, its text and the cells of its tables."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.loads, self.text, self.rows, self._in_cell = set(), [], "", [], False
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.loads += [value for name, value in attributes if name in ("src", "href")]
        self._in_cell = tag == "td"
        if tag == "tr":
            self.rows.append([])
        elif self._in_cell:
            self.rows[-1].append("")

    def handle_data(self, data):
        self.text += data
        if self._in_cell:
            self.rows[-1][-1] += data.strip()


@pytest.fixture(scope="module")
def run():
    return simulated(tools.make_bench(**LINEAR), 4)


def report(path, solve=tbmimo.estimate):
    report_page(path, None, None, solve, None).save(path.with_suffix(".html"))
    return Read(path.with_suffix(".html"))


def test_the_command_writes_one_page_beside_the_recording_and_text_stays_text(tmp_path):
    markup = "<script>alert(1)</script>"
    header, frames = simulated(tools.make_bench(**LINEAR | {"radio": {"control_uri": markup}}), 1)
    path = write_recording(tmp_path / "<i>&amp;.h5", header, frames)
    tools.tbmimo("report", path)
    page = Read(path.with_suffix(".html"))
    assert len(page.loads) == 3
    assert all(address.startswith("data:image/png") for address in page.loads)
    assert not page.tags & {"script", "i", "link"}
    assert markup in page.text
    assert path.name in page.text
    assert "--force" in tools.tbmimo("report", path, code=2).stderr
    assert "also the input" in tools.tbmimo("report", path, "-o", path, "--force", code=2).stderr


def test_every_part_of_a_page_escapes(tmp_path):
    text = '"><b>\udcff'
    page = Page(text)
    for add in (page.heading, page.paragraph, page.listing):
        add(text)
    page.table([[text]], [text], ["bad"])
    page.save(tmp_path / "p.html")
    read = Read(tmp_path / "p.html")
    assert "b" not in read.tags
    assert read.text.count('"><b>') == 7


def test_errors_are_those_of_the_estimates(tmp_path, run):
    def solve(frame):
        first = frame.truth[0]
        error = [0.1, -0.1, 0.1, 0.5][frame.cpi]
        return Result("ml", (replace(first, theta_deg=first.theta_deg + error, theta_std_deg=0.1),))

    page = report(write_recording(tmp_path / "r.h5", *run), solve)
    assert ["0", "4 of 4 CPIs", "theta_deg", "-12", "0.15", "0.265", "0.5", "0.1", "75 %"] in page.rows
    assert ["1", "0 of 4 CPIs", "theta_deg", "18", *"-----"] in page.rows
    assert "missed: 4; estimates too many: 0" in page.text


def test_flags_damage_calibration_and_no_truth(tmp_path, run):
    header, frames = run
    calibration = Calibration(
        tensor_conditions_of(header), frames[0].time_s - 90, channel_gain=np.ones(header.bench.shape, complex)
    )
    frames = [
        replace(frame, truth=None, flags=(Flag.STALE_CALIBRATION,) * (frame.cpi == 3)) for frame in frames
    ]
    damage(write_recording(tmp_path / "r.h5", replace(header, calibration=calibration), frames), frames[1])
    page = report(tmp_path / "r.h5")
    assert ["stale_calibration", "1 of 3 CPIs", EXPLANATIONS[Flag.STALE_CALIBRATION]] in page.rows
    assert ["Corrects", "gains of the tensor's channels"] in page.rows
    for words in ("1 of 4 CPIs are damaged", "90 s before the first CPI", "The truth is not known"):
        assert words in page.text


def test_targets_at_one_angle_are_paired_by_range_and_errors_go_the_short_way_round(run):
    truth = (Target(179.9, 30, range_m=40, doppler=0.49), Target(179.8, 30, range_m=120, doppler=0.49))
    found = (Target(179.9, 30, range_m=121), Target(-179.9, 30, range_m=39, doppler=-0.49), Target(0, 10))
    survey = surveys.Survey()
    survey.add(replace(run[1][0], truth=truth), Result("ml", found))
    near, far = ({name: errors.total for name, errors in score.errors.items()} for score in survey.scores)
    assert near == pytest.approx({"theta_deg": 0.2, "phi_deg": 0, "range_m": -1, "doppler": 0.02})
    assert far == pytest.approx({"theta_deg": 0.1, "phi_deg": 0, "range_m": 1})
    assert survey.spurious == 1


def test_memory_is_flat_and_the_history_spans_the_run(run, monkeypatch):
    monkeypatch.setattr(surveys, "MAX_MOMENTS", 16)
    frame, survey, held = run[1][0], surveys.Survey(), []
    tracemalloc.start()
    for cpi in range(1000):
        survey.add(replace(frame, cpi=cpi, gates=frame.gates.copy()), Result("ml", (Target(cpi / 100),)))
        if cpi in (99, 999):
            held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[1] - held[0] < frame.gates.nbytes
    assert [moment.cpi for moment in survey.history] == list(range(0, 1000, 64))
    assert survey.scores[0].present == 1000
