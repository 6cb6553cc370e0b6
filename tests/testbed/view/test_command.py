"""How `tbmimo view` starts and ends."""

import re
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import tbmimo
from support.browser import viewing
from support.pictures import BOARD, LINEAR, PATIENCE_S, wait_until, write_config
from support.tab import Tab
from tbmimo.recordings.reader import Recording


def whole_cpis(path):
    with Recording(path) as recording:
        assert recording.finished
        numbers = [frame.cpi for frame in recording]
    assert numbers == list(range(len(numbers)))
    return len(numbers)


@pytest.mark.parametrize(
    ("ending", "code"),
    [(signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGHUP, 129), ("silence", 0), ("lost board", 3)],
)
def test_however_it_ends_the_board_is_muted_and_the_recording_whole(tmp_path, ending, code):
    config = write_config(tmp_path / "b.yaml", BOARD | {"radio": BOARD["radio"] | {"retries": 0}})
    with (
        tbmimo.emulate(config) as board,
        viewing(tmp_path, board.uri, "-c", config, "--record", "r.h5") as view,
    ):
        assert board.muted
        with Tab(view.url) as tab:
            tab.until((tmp_path / "r.h5").exists)
            assert board.transmitting
            if ending == "lost board":
                board.inject("drop_link")
                tab.until(lambda: "Lost the board" in tab.status and not tab.radio["recording"])
                assert board.muted
                tab.do("quit")
            elif ending != "silence":  # There the connection stays open, as when a laptop is shut.
                view.send_signal(ending)
            said = view.communicate(timeout=PATIENCE_S)[1]
        assert board.muted
    assert "Traceback" not in said, said
    assert view.returncode == code, said
    assert f"Recorded {whole_cpis(tmp_path / 'r.h5')} CPIs in r.h5" in said


def test_a_script_serves_its_own_estimator(capsys):
    def mine(tensor, bench, request):
        return [7.0]

    with ThreadPoolExecutor(1) as thread:
        served = thread.submit(tbmimo.serve, "sim:", LINEAR, method=mine, targets=1, port=0, browser=False)
        printed = []
        wait_until(lambda: printed.extend(capsys.readouterr().out.split()) or printed or served.done())
        with Tab(printed[0]) as tab:
            for method in ("ml", "mine"):
                tab.do("method", value=method)
                tab.until(lambda m=method: f"by {m}" in tab.last.get("picture", {}).get("heading", ""))
            assert tab.last["picture"]["rows"][0][1].startswith("7.0")
            tab.do("quit")
            tab.until(lambda: "ended" in tab.last)
        assert served.result() is None


def refusal(folder, *arguments):
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, capture_output=True, text=True, timeout=100
    )
    assert (done.returncode, done.stdout) == (2, ""), done.stderr
    return done.stderr


def test_a_missing_extra_is_named(tmp_path):
    script = "import sys; sys.modules['bokeh'] = None; from tbmimo.cli import main; main()"
    assert re.search(r"\[view\].*pip install .*bokeh", refusal(tmp_path, "-c", script, "view", "sim:"))


def test_record_replaces_no_file(tmp_path):
    (tmp_path / "r.h5").write_text("mine")
    assert "--force" in refusal(tmp_path, "-m", "tbmimo", "view", "sim:", "--record", "r.h5")
    assert (tmp_path / "r.h5").read_text() == "mine"
