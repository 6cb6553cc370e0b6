"""A snapshot as messages for the page: Bokeh's figures when they change, and new data for them."""

import json
from collections.abc import Hashable
from typing import Any, NamedTuple

from bokeh.core.serialization import Serializer
from bokeh.embed import json_item

from tbmimo.dsp.chain.maps import angle_axes
from tbmimo.view.analysis import Snapshot
from tbmimo.view.figures import Look, Panel
from tbmimo.view.panels import (
    AnglePanel,
    HistoryPanel,
    LevelsPanel,
    MapPanel,
    SpectraPanel,
    chosen_gate,
    chosen_map,
)
from tbmimo.view.room import RoomPanel, reach_m
from tbmimo.view.words import described


class Picture(NamedTuple):
    """Two messages. A tab needs the first only if it is not the one that it had last."""

    figures: str
    data: str


class Painter:
    """Each picture is whole, so a tab may skip any number of them, and all tabs get the same one."""

    def __init__(self) -> None:
        self._axes: Hashable = None
        self._panels: dict[str, Panel] = {}
        self._figures = ""

    def paint(self, snapshot: Snapshot, look: Look) -> Picture:
        if (axes := _axes(snapshot, look)) != self._axes:
            self._axes = axes
            self._build(snapshot, look)
        encode = Serializer(deferred=False).encode
        patches = {
            name: [
                {"kind": "ModelChanged", "model": source.ref, "attr": "data", "new": encode(columns)}
                for source, columns in panel.columns(snapshot, look).items()
            ]
            for name, panel in self._panels.items()
        }
        gate = _gate_names(snapshot)[chosen_gate(snapshot, look)]
        return Picture(self._figures, _message("picture", patches=patches, gate=gate, **described(snapshot)))

    def _build(self, first: Snapshot, look: Look) -> None:
        theta, phi = angle_axes(first.bench)
        self._panels = {
            "room": RoomPanel(first, look),
            "map": MapPanel(first, look),
            "angle": AnglePanel(first),
            "history": HistoryPanel(theta),
            **({} if phi is None else {"phi-history": HistoryPanel(phi)}),
            "levels": LevelsPanel(first),
            "spectra": SpectraPanel(first),
        }
        for panel in self._panels.values():
            # The overlay is a canvas of its own. New data then do not redraw the axes, which cost far more.
            for renderer in panel.figure.renderers:
                renderer.level = "overlay"
            # Bokeh takes the ranges that a double click goes back to from the first data.
            for source, columns in panel.columns(first, look).items():
                source.data = columns
        self._figures = _message(
            "figures",
            items={name: json_item(panel.figure) for name, panel in self._panels.items()},
            maps={name: power.title for name, power in first.maps.items()},
            map=chosen_map(first, look),
            gates=_gate_names(first),
            ranged=reach_m(first, look) is not None,
        )


def _message(kind: str, **content: Any) -> str:
    return json.dumps({"kind": kind, **content}, separators=(",", ":"))


def _axes(snapshot: Snapshot, look: Look) -> Hashable:
    """All that the figures take from their first snapshot."""
    labels = [(power.x.label, power.y and power.y.label) for power in snapshot.maps.values()]
    channels = *snapshot.levels.names, snapshot.levels.y_label, snapshot.spectra.x_label
    cells = snapshot.maps["range-angle"].power_db.shape
    return *labels, *channels, cells, reach_m(snapshot, look) is None, chosen_map(snapshot, look)


def _gate_names(snapshot: Snapshot) -> list[str]:
    if (ranges := snapshot.maps["range-angle"].y) is None:
        return [""]
    return [f"{value:z.2f} m" if ranges.field else f"gate {row}" for row, value in enumerate(ranges.values)]
