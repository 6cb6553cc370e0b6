"""Who may use the view's server, and what its commands do to an emulated board."""

import http.client
import socket
from contextlib import closing, contextmanager

import pytest
from tornado.httpclient import HTTPClientError

import tbmimo
from support.pictures import BOARD, LINEAR, wait_until
from support.tab import Tab, radio_feed, serving
from support.tools import make_bench
from tbmimo.recordings.reader import Recording
from tbmimo.view.server import Server


@contextmanager
def watched_board(**radio):
    bench = make_bench(**BOARD | {"radio": BOARD["radio"] | radio})
    with (
        tbmimo.emulate(bench) as board,
        serving(radio_feed(board.uri, bench)) as server,
        Tab(server.url) as tab,
    ):
        tab.until(lambda: "picture" in tab.last and tab.radio["lamp"] == "on")
        assert board.transmitting
        yield board, server, tab


def get(server, path, **headers):
    with closing(http.client.HTTPConnection("127.0.0.1", server.port)) as connection:
        connection.request("GET", path, headers=headers)
        response = connection.getresponse()
        return response.status, response.read().decode()


def test_only_the_page_with_the_token_gets_in():
    with serving(feed := radio_feed("sim:", make_bench(**LINEAR))) as server:
        query, here = f"?token={server.token}", f"127.0.0.1:{server.port}"
        assert server.url == f"http://{here}/{query}"
        for path in ("/", "/link.js", "/bokeh.min.js"):
            assert get(server, path + query)[0] == 200
            for wrong in ("", "?token=", query[:-1], "?token=%ff"):
                status, text = get(server, path + wrong)
                assert status == 403
                assert server.token not in text
        assert get(server, f"/../server.py{query}")[0] == 404
        strangers = (
            {"Origin": "http://other.test"},
            {"Origin": "null"},
            {"Origin": "http://127.0.0.1:1"},
            {"Origin": "http://other.test", "Host": "other.test"},
        )
        for url, headers in ((server.url[:-1], {}), *((server.url, headers) for headers in strangers)):
            assert get(server, url.partition(here)[2], **headers)[0] == 403
            with pytest.raises(HTTPClientError, match="403"):
                Tab(url, **headers)
        assert not server.heard
        assert not feed.interlock.armed
        # Through a forwarded port, whose number is another.
        with Tab(server.url, Host="localhost:9000", Origin="http://localhost:9000") as tab:
            tab.until(lambda: "picture" in tab.last)


def test_a_port_that_is_taken_is_named_unless_it_is_only_the_default(monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(tbmimo.InputError, match=f"port {port}"):
            Server("127.0.0.1", port)
        monkeypatch.setattr("tbmimo.view.server.DEFAULT_PORT", port)
        with Server("127.0.0.1", None) as server:
            assert server.port != port


def test_off_holds_through_a_new_tab_and_new_gains_and_bad_commands_change_nothing():
    with watched_board() as (board, server, tab):
        tab.do("off")
        tab.until(lambda: tab.radio["lamp"] == "off")
        assert board.muted
        assert "ceiling" in tab.refusal("gains", tx_gain_db=-9, rx_gain_db=20)
        assert "rx_gain_db" in tab.refusal("gains", tx_gain_db=-30, rx_gain_db=200)
        for bad in (float("nan"), "-20", None):
            assert "tx_gain_db" in tab.refusal("gains", tx_gain_db=bad, rx_gain_db=20)
        assert "no method" in tab.refusal("method", value="math:hypot")
        assert "no command" in tab.refusal("seek", position=1)
        with Tab(server.url) as second:
            second.do("gains", tx_gain_db=-36, rx_gain_db=20)
            second.until(lambda: second.radio.get("gains") == [-36, 20] and not second.radio["busy"])
        assert board.muted
        tab.do("on")
        tab.until(lambda: board.transmitting)


def test_a_tab_that_reads_nothing_holds_up_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with serving(feed := radio_feed("sim:", make_bench(**LINEAR))) as server, Tab(server.url) as asleep:
        with Tab(server.url) as tab:
            tab.until(lambda: "picture" in tab.last)
            tab.do("record")
            assert "Stop it first" in tab.refusal("gains", tx_gain_db=-36, rx_gain_db=20)
            tab.until(lambda: int(tab.last["picture"]["heading"].split()[1][:-1]) > 30)
        # It was sent the first picture, and none since.
        asleep.until(lambda: "picture" in asleep.last)
        first = asleep.last["picture"]
        asleep.until(lambda: asleep.last["picture"] is not first)
        assert int(asleep.last["picture"]["heading"].split()[1][:-1]) > 30
    with Recording(feed.tape.saved[0][0]) as recording:
        assert [frame.cpi for frame in recording] == list(range(recording[0].cpi, feed.captured))


def test_a_board_that_hangs_is_named_and_the_page_is_answered():
    with watched_board(timeout_s=2) as (board, _, tab):
        board.inject("hang", lasts_s=3)
        tab.until(lambda: "stalled" in tab.status)
        tab.do("pause")
        tab.until(lambda: tab.last["state"]["paused"])
        tab.until(lambda: "gap" in [flag["name"] for flag in tab.radio["flags"]])
        assert board.transmitting


def test_off_while_the_board_hangs_mutes_it_once_it_answers():
    with watched_board() as (board, _, tab):
        board.inject("hang", lasts_s=3)
        tab.until(lambda: "stalled" in tab.status)
        tab.do("off")
        tab.until(lambda: tab.radio["lamp"] == "off")
        assert board.muted


def test_a_mute_that_does_not_take_never_shows_as_off():
    lamps = set()

    def press_off_on_a_stuck_board():
        with watched_board() as (board, _, tab):
            board.inject("stuck_transmitter")
            tab.do("off")
            tab.until(lambda: lamps.add(tab.radio["lamp"]) or "MAY STILL BE ON" in tab.status)

    with pytest.raises(tbmimo.HardwareError, match="MAY STILL BE ON"):
        press_off_on_a_stuck_board()
    assert "unconfirmed" in lamps
    assert "off" not in lamps


def test_off_ends_a_calibration_step_and_nothing_is_saved(tmp_path, monkeypatch):
    def endless(run):
        while True:
            run.probe.measure(run.radio, 2)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tbmimo.view.guide.measure_background", endless)
    with watched_board() as (board, server, tab):
        tab.do("background")
        tab.until(lambda: "measuring" in tab.last["state"]["guide"]["verdict"]["text"])
        wait_until(lambda: board.transmitting)
        tab.do("off")
        tab.until(lambda: not tab.radio["busy"] and tab.radio["lamp"] == "off")
        assert "switched off" in tab.last["state"]["guide"]["verdict"]["text"]
        assert board.muted
        assert server.controls.feed.calibration is None
    assert not list(tmp_path.iterdir())


def test_the_simulators_room_is_emptied_for_a_calibration_and_then_put_back(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    faults = {"impairments": {"channel_errors": True, "leakage_db": 30}}
    bench = make_bench(**LINEAR | {"scene": LINEAR["scene"] | faults})
    with serving(feed := radio_feed("sim:", bench)) as server, Tab(server.url) as tab:
        tab.until(lambda: "picture" in tab.last)
        assert "uncalibrated" in feed.latest.result.flags
        for step, place in (("background", {}), ("reflector", {"theta_deg": 3, "range_m": 30})):
            saved = feed.calibration
            tab.do(step, **place)
            tab.until(lambda saved=saved: feed.calibration is not saved and not feed.busy)
        tab.do("on")
        tab.until(lambda: (result := feed.latest.result).method and "uncalibrated" not in result.flags)
        feed.paused = True
        tab.until(lambda: feed.latest.result.method)
    assert [target.theta_deg for target in feed.latest.result.targets] == pytest.approx([-12, 18], abs=0.5)
