"""The .cfg of TI's mmWave SDK: the commands that set up an xWR12xx, 14xx, 16xx, 18xx or 68xx."""

import re
from dataclasses import dataclass
from pathlib import Path

from tbmimo.model.config.scalars import quoted
from tbmimo.model.config.text import read_text, tidy_spaces
from tbmimo.model.errors import InputError

#: The commands that are read, and how many numbers each may have. SDK 2 put a subframe before adcbufCfg's.
_COMMANDS = {
    "channelCfg": (3,),
    "adcCfg": (2,),
    "adcbufCfg": (4, 5),
    "profileCfg": (14,),
    "chirpCfg": (8,),
    "frameCfg": (7,),
    "dfeDataOutputMode": (1,),
    "lvdsStreamCfg": (4,),
    "bpmCfg": (4,),
}
_MAX_CHIRPS = 512
_BITS = {0: 12, 1: 14, 2: 16}


@dataclass(frozen=True)
class MmwaveConfig:
    """What a capture's layout and its ranges depend on. A loop is one chirp from each transmitter."""

    receivers: int
    transmitters: int
    loops: int
    samples: int
    bits: int
    is_complex: bool
    #: Real samples, or "complex 2x", whose negative frequencies are the image band.
    is_one_sided: bool
    #: The receivers are interleaved on four lanes, not in turn on two.
    interleaved: bool
    q_first: bool
    sample_rate_hz: float
    slope_hz_per_s: float
    #: In the middle of the sampled part of the chirp.
    carrier_hz: float
    pri_s: float
    frame_period_s: float


class _Commands:
    """Each command's numbers, for every time that it is given."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.found: dict[str, list[list[float]]] = {}
        names = {name.lower(): name for name in _COMMANDS}
        for number, line in enumerate(tidy_spaces(read_text(path)).split("\n"), 1):
            word, *words = re.split("[%#]", line)[0].split() or [""]
            if word.lower() == "flushcfg":
                self.found = {}
            elif name := names.get(word.lower()):
                self.found.setdefault(name, []).append(_numbers(name, words, f"{path}, line {number}"))

    def last(self, name: str) -> list[float]:
        if name not in self.found:
            raise self.error(f"it has no {name}. Use the mmWave SDK .cfg of an xWR12, 14, 16, 18 or 68xx")
        return self.found[name][-1]

    def error(self, problem: str) -> InputError:
        return InputError(f"Cannot use {self.path}: {problem}.")


def _numbers(name: str, words: list[str], place: str) -> list[float]:
    if len(words) not in _COMMANDS[name]:
        raise InputError(
            f"{place}: {name} has {len(words)} values, not {_COMMANDS[name][-1]}. "
            "Use the mmWave SDK .cfg of an xWR12, 14, 16, 18 or 68xx."
        )
    for word in words:
        if not re.fullmatch(r"[-+]?(\d{1,12}\.?\d*|\.\d+)([eE][-+]?\d{1,2})?", word, re.ASCII):
            raise InputError(f"{place}: {quoted(word)} is not a number. Write decimals with a point.")
    return list(map(float, words))


def read_mmwave_cfg(path: Path) -> MmwaveConfig:
    """Read a .cfg, and refuse what would put other data than plain chirps in the capture."""
    commands = _Commands(path)
    first, last, loops, _, period_ms, *_ = commands.last("frameCfg")
    _refuse_other_modes(commands)
    profile, masks = _chirps(commands, int(first), int(last))
    _, start_ghz, idle_us, adc_start_us, ramp_us, _, _, slope_mhz_us, _, samples, rate_ksps, *_ = profile
    bits, kind = commands.last("adcCfg")
    _, swap, separate, _ = commands.last("adcbufCfg")[-4:]
    receivers = (int(commands.last("channelCfg")[0]) & 0b1111).bit_count()
    # A frame may list one round of transmitters several times over.
    turns = len(set(masks))
    if masks != masks[:turns] * (len(masks) // turns):
        raise commands.error(
            "its transmitters do not take equal turns. Save the cube as an array, and import that"
        )
    chirp_us = idle_us + ramp_us
    if (
        min(receivers, loops, samples) < 1
        or min(rate_ksps, chirp_us, period_ms) <= 0
        or int(bits) not in _BITS
    ):
        raise commands.error(
            "a count, rate or time in it is out of range. Use the .cfg that the radar accepted"
        )
    if kind and separate and samples % 2:
        raise commands.error(
            "two lanes carry samples in pairs, and its chirps have an odd number. Check profileCfg"
        )
    middle_us = adc_start_us + 1e3 * (samples - 1) / (2 * rate_ksps)
    return MmwaveConfig(
        receivers=receivers,
        transmitters=turns,
        loops=int(loops) * len(masks) // turns,
        samples=int(samples),
        bits=_BITS[int(bits)],
        is_complex=kind != 0,
        is_one_sided=kind != 1,
        interleaved=not separate,
        q_first=bool(swap),
        sample_rate_hz=1e3 * rate_ksps,
        slope_hz_per_s=1e12 * slope_mhz_us,
        carrier_hz=1e9 * start_ghz + 1e6 * slope_mhz_us * middle_us,
        pri_s=turns * chirp_us / 1e6,
        frame_period_s=period_ms / 1e3,
    )


def _refuse_other_modes(commands: _Commands) -> None:
    found = commands.found
    if found.get("dfeDataOutputMode", [[1]])[-1] != [1]:
        raise commands.error("it asks for subframes or a continuous wave. Capture with dfeDataOutputMode 1")
    if any(enabled for _, enabled, *_ in found.get("bpmCfg", ())):
        raise commands.error("bpmCfg codes the transmitters' phases. Capture with them in turn")
    if any(header or kind > 1 or more for _, header, kind, more in found.get("lvdsStreamCfg", ())):
        raise commands.error(
            "it streams headers or other data among the samples. Capture with lvdsStreamCfg -1 0 1 0"
        )


def _chirps(commands: _Commands, first: int, last: int) -> tuple[list[float], list[float]]:
    """The one profile of a frame's chirps, and the transmitters of each."""
    if not 0 <= first <= last < _MAX_CHIRPS:
        raise commands.error(
            f"frameCfg runs from chirp {first} to {last}. Give indices in order, below {_MAX_CHIRPS}"
        )
    profiles = {profile[0]: profile for profile in commands.found.get("profileCfg", ())}
    used, masks = [], []
    for index in range(first, last + 1):
        given = [chirp for chirp in commands.found.get("chirpCfg", ()) if chirp[0] <= index <= chirp[1]]
        if not given or given[-1][2] not in profiles:
            raise commands.error(
                f"chirp {index} of frameCfg has no chirpCfg, or that has no profileCfg. Add it"
            )
        _, _, profile, *variations, mask = given[-1]
        used.append(profiles[profile])
        # Two profiles may differ in power and phase, as is usual for two transmitters.
        if any(variations) or any(used[-1][field] != used[0][field] for field in (1, 2, 3, 4, 7, 9, 10)):
            raise commands.error("its chirps differ in frequency or timing. Capture with one kind of chirp")
        masks.append(mask)
    return used[0], masks
