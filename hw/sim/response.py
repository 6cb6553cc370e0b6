"""One period of what each receive port gets for one drive."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from tbmimo.hw.sim import echoes
from tbmimo.hw.sim.chain import AnalogueChain
from tbmimo.hw.sim.field import Arrival, Field
from tbmimo.hw.sim.interference import Emitter
from tbmimo.hw.sim.motion import Body
from tbmimo.hw.sim.oscillators import Oscillators
from tbmimo.hw.sim.paths import Paths
from tbmimo.hw.sim.propagation import Propagation
from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.config.scene import Impairments, SceneConfig
from tbmimo.model.protocols import Cabling
from tbmimo.model.wiring import paired, wiring_of

#: What the attenuators in the reference and loopback cables let through.
CABLE_GAIN = 0.25
#: The ADQUADMXFE-CAL: a 10 dB pad between ports of the same number; or a 2 dB pad between a sixteen-way
#: combiner and a sixteen-way splitter, each of which passes a quarter of the amplitude.
_PAIRED_GAIN, _SUMMED_GAIN = 10 ** (-10 / 20), 10 ** (-2 / 20) / 16


@dataclass(frozen=True, eq=False)
class Setup:
    """A bench with all that its scene's seed decides."""

    bench: Bench
    scene: SceneConfig
    faults: Impairments
    paths: Paths
    chain: AnalogueChain
    oscillators: Oscillators
    #: The targets, and the clutter.
    bodies: tuple[list[Body], list[Body]]


class Response:
    """`settings` are the carrier, the sample rate, and the samples of delay that all paths have gained."""

    def __init__(
        self, setup: Setup, dac: ComplexArray, settings: tuple[float, float, float], cabling: Cabling | None
    ) -> None:
        self._dac, self._settings = dac.copy() if dac.flags.writeable else dac, settings
        carrier_hz, self.rate_hz, late_samples = settings
        scene, paths, wiring, period = setup.scene, setup.paths, wiring_of(setup.bench.config), dac.shape[1]
        tx_ports = paths.tx.cabled_to[list(wiring.tx_ports)]
        self._rx_ports = paths.rx.cabled_to[list(wiring.rx_ports)]
        sent = setup.chain.transmitted(dac)[tx_ports].astype(np.complex64, copy=False)
        sent = fft.fft(sent, overwrite_x=True)
        for rows, ports in echoes.in_blocks(
            paths.tx.gain[tx_ports], paths.tx.delay_samples[tx_ports], period
        ):
            sent[rows] *= ports
        setup.chain.tx_filters.apply(sent, tx_ports.tolist(), self.rate_hz)
        self._at_ports = echoes.delayed(paths.rx.gain, paths.rx.delay_samples + late_samples, period)
        setup.chain.rx_filters.apply(self._at_ports, slice(None), self.rate_hz)

        elements, receivers, chip_of = (
            len(paths.elements),
            len(paths.receivers),
            setup.oscillators.tx_chip[tx_ports],
        )
        chips = [chip_of[:elements] == chip for chip in range(setup.oscillators.tx_chips)]
        row = wiring.reference_row
        self._reference = None if row is None else (chip_of[row], CABLE_GAIN * sent[row])
        #: The antenna on each port that has one, and what else these hear.
        self.antenna_of = {int(port): index for index, port in enumerate(self._rx_ports[:receivers])}
        self.emitters: list[Emitter] = []
        self._field: Field | None = None
        if scene.loopback == "calibration_board":
            same = np.equal.outer(wiring.rx_ports, wiring.tx_ports)
            gains = same * _PAIRED_GAIN * (cabling == "pairs") + _SUMMED_GAIN * (cabling == "splitter")
            shares = [gains * (chip_of == chip) @ sent for chip in range(len(chips))]
            arrivals, self._reference = [Arrival(np.stack(shares))], None
        elif scene.loopback:
            cables = paired(elements, receivers).T | (scene.loopback == "splitter")
            gains = CABLE_GAIN * cables / np.sqrt(cables.sum(axis=1, keepdims=True))
            arrivals = [Arrival(np.stack([gains * own @ sent[:elements] for own in chips]))]
        else:
            propagation = Propagation(setup.bench, scene, setup.faults, paths, carrier_hz)
            self._field = Field(
                sent[:elements],
                chips,
                self.rate_hz,
                propagation,
                paths,
                setup.faults,
                setup.bodies,
                scene.seed,
            )
            arrivals = [
                Arrival(np.zeros((len(chips), receivers, period), np.complex64)),
                *self._field.varying,
            ]
            self.emitters = [
                Emitter(item, n, scene, propagation) for n, item in enumerate(scene.interference)
            ]
        #: (arrivals, transmit chips, rx ports, period): what stands still, then what turns or fades.
        self.periods = np.empty((len(arrivals), len(chips), *self._at_ports.shape), np.complex64)
        for index, arrival in enumerate(arrivals):
            self.periods[index] = self._period(arrival, steady=index == 0)
        self.doppler_hz = np.array([arrival.doppler_hz for arrival in arrivals])
        self.fluctuates = [arrival.fluctuates for arrival in arrivals]
        self._state: tuple[int, float] | None = None

    def is_for(self, dac: ComplexArray, settings: tuple[float, float, float]) -> bool:
        return settings == self._settings and (dac is self._dac or np.array_equal(dac, self._dac))

    def advance(
        self, age_s: float, moved_s: float, chip_gains: ComplexArray
    ) -> tuple[ComplexArray, RealArray]:
        """Bring `periods` up to date. Returns the like of it for the points that move, and their Dopplers."""
        moving = []
        if self._field is not None:
            if (state := self._field.state(age_s, moved_s)) != self._state:
                self.periods[0], self._state = self._period(Arrival(self._field.steady(*state)), True), state
            moving = self._field.moving(moved_s, chip_gains)
        periods = np.array([self._period(arrival, False) for arrival in moving], np.complex64)
        return periods, np.array([arrival.doppler_hz for arrival in moving])

    def _period(self, arrival: Arrival, steady: bool) -> ComplexArray:
        chips, receivers, period = arrival.spectra.shape
        spectra = np.zeros((chips, *self._at_ports.shape), np.complex64)
        spectra[:, self._rx_ports[:receivers]] = arrival.spectra
        if steady and self._reference is not None:
            spectra[self._reference[0], self._rx_ports[-1]] = self._reference[1]
        samples = fft.ifft(spectra * self._at_ports, overwrite_x=True)
        if arrival.doppler_hz:
            samples = samples * np.exp(2j * np.pi * arrival.doppler_hz * np.arange(period) / self.rate_hz)
        return np.asarray(samples)
