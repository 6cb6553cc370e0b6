"""Checks that the board's settings have their effect, since many read back whether they do or not."""

from collections.abc import Callable, Iterator

import numpy as np

from tbmimo.hw.boards import violations
from tbmimo.model.arrays import RealArray
from tbmimo.model.capture import Capture
from tbmimo.model.header import Header
from tbmimo.model.patches import PATCHES
from tbmimo.model.protocols import Radio
from tbmimo.model.wiring import wiring_of
from tbmimo.qualification.check import Check, graded
from tbmimo.qualification.comb import Comb, Levels

STEP_DB = 6.0
#: Each pair is the most that passes, and the most that only earns a warning.
STEP_ERROR_DB = (1.5, 3.0)
RIPPLE_DB = (4.0, 12.0)
PATCH_SHORTFALL_DB = (10.0, 20.0)


class Effects:
    """Each method is a step of the qualification."""

    def __init__(self, radio: Radio, header: Header, capture: Callable[[], Capture]) -> None:
        assert header.plan is not None
        self._radio, self._config, self._capture = radio, header.bench.config, capture
        self._header = header
        self._wiring, waveform = wiring_of(self._config), self._config.waveform
        self._comb = Comb(
            len(self._wiring.tx_ports), header.plan.period, waveform.bandwidth, waveform.headroom_db
        )

    def continuity(self, captures: int, noise: RealArray) -> Iterator[Check]:
        self._radio.transmit(self._comb.drive)
        counts = [self._comb.breaks(self._capture().samples, noise) for _ in range(captures)]
        if not (judged := [count for count in counts if count is not None]):
            yield Check(
                "Continuity",
                "-",
                "skipped",
                "No receiver hears enough to tell. Use attenuated cables from TX to RX.",
            )
            return
        broken = sum(count > 0 for count in judged)
        note = (
            "Samples go missing within a capture, or the scene moves. Use fewer receivers, a lower sample "
            "rate or fewer timing.pulses."
        )
        yield graded(
            "Continuity", f"{broken} of {len(judged)} captures broken", broken, (0, 0), "broken", note
        )

    def passband(self) -> Iterator[Check]:
        levels = self._levels()
        ripples = {
            name: float(np.ptp(band))
            for transmit in (True, False)
            for name, band in self._named(levels.by_port_db(transmit, by_band=True), transmit).items()
        }
        if not ripples:
            yield Check(
                "Passband",
                "-",
                "skipped",
                "No receiver hears enough to tell. Use attenuated cables from TX to RX.",
            )
            return
        port = max(ripples, key=ripples.__getitem__)
        note = (
            f"The band of {port} is not flat. Another program may have left a filter loaded: power-cycle the "
            "board. Otherwise lower waveform.bandwidth, or use cables, since strong echoes cause ripple too."
        )
        yield graded("Passband", f"flat within {ripples[port]:.1f} dB", ripples[port], RIPPLE_DB, "dB", note)

    def gain_steps(self) -> Iterator[Check]:
        """Down where the board allows, and never above the config's ceiling."""
        before, info = self._levels(), self._radio.info
        for name, key, transmit in (
            ("Transmit gain", "tx_gain_db", True),
            ("Receive gain", "rx_gain_db", False),
        ):
            gains_db = (getattr(self._config.radio, key) + step_db for step_db in (-STEP_DB, STEP_DB))
            if (gain_db := next((gain for gain in gains_db if self._allows(**{key: gain})), None)) is None:
                continue
            try:
                self._radio.adjust(self._config.radio.model_copy(update={key: gain_db}))
                step_db, after = getattr(self._radio.info, key) - getattr(info, key), self._levels()
            finally:
                self._radio.adjust(self._config.radio)
            changes = self._named(after.by_port_db(transmit) - before.by_port_db(transmit), transmit)
            if not changes:
                yield Check(
                    name,
                    "-",
                    "skipped",
                    "No receiver hears enough to tell. Use attenuated cables from TX to RX.",
                )
                continue
            port = max(changes, key=lambda port: abs(changes[port][0] - step_db))
            figure = f"a step of {step_db:+.1f} dB gave {changes[port][0]:+z.1f} dB"
            note = (
                f"The level of {port} does not follow radio.{key}. If no port clips, the gain has no effect"
            )
            note += ", and radio.max_tx_gain_db DOES NOT LIMIT THE POWER." if transmit else "."
            yield graded(
                name, figure, abs(changes[port][0] - step_db), STEP_ERROR_DB, "dB off the step", note
            )

    def patches(self) -> Iterator[Check]:
        """A Phaser has more patches than receivers, so they take turns."""
        if self._radio.info.board != "phaser":
            return
        levels_db = np.full(PATCHES, np.nan)
        try:
            for patches in self._turns():
                self._hear(tuple(patches))
                levels_db[patches] = self._levels().by_port_db(transmit=False)[:, 0]
        finally:
            self._hear(None)
        shortfall_db = np.nan_to_num(np.fmax.reduce(levels_db) - levels_db, nan=np.inf)
        deaf = np.flatnonzero(shortfall_db > PATCH_SHORTFALL_DB[0])
        note = f"RX port {' and '.join(map(str, deaf))} hears little. Aim a transmit antenna at the patches."
        figure = f"{PATCHES - len(deaf)} of {PATCHES} hear"
        yield graded("Patches", figure, shortfall_db.max(), PATCH_SHORTFALL_DB, "dB below the best", note)

    def _turns(self) -> list[list[int]]:
        """A patch for each receiver, turn by turn."""
        return list(np.arange(PATCHES).reshape(len(self._wiring.rx_ports), -1).T.tolist())

    def _hear(self, patches: tuple[int, ...] | None) -> None:
        radio = self._config.radio
        self._radio.adjust(radio if patches is None else radio.model_copy(update={"rx_ports": patches}))

    def _allows(self, **changes: float) -> bool:
        radio = self._config.radio.model_copy(update=changes)
        return not violations(self._config.model_copy(update={"radio": radio}))

    def _levels(self) -> Levels:
        self._radio.transmit(self._comb.drive)
        return self._comb.levels(self._capture().samples)

    def _named(self, rows: RealArray, transmit: bool) -> dict[str, RealArray]:
        """The rows that were measured, by the name of their port."""
        side, ports = ("TX", self._wiring.tx_ports) if transmit else ("RX", self._wiring.rx_ports)
        return {
            f"{side} port {port}": row
            for port, row in zip(ports, rows, strict=True)
            if np.isfinite(row).all()
        }
