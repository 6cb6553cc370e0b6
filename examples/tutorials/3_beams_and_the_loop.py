# %% [markdown]
# # Design W0, and close the loop
#
# The columns of W0 are the K beams that each subarray sends. Wide beams see everywhere, and weakly. Narrow
# beams put the same power on fewer directions. A radar that knows where its targets are can have both in
# turn.

# %%
import matplotlib.pyplot as plt
import numpy as np

import tbmimo

bench = tbmimo.starter("quad-mxfe").replace(
    beamspace={"sector_deg": [-50, 50]}, scene={"targets": [{"theta_deg": 24, "range_m": 18}]}
)
print(bench)

# %% [markdown]
# ## Three designs
#
# A subarray of this bench has four elements. The power that it sends toward $\theta$ is $\|X(\theta)\|^2$,
# where $X = W_0^H a_0(\theta)$. Each W0 is scaled to the same total power here.

# %%
designs = {
    "3 beams over 100 deg": bench.weights,
    "2 beams over 40 deg": tbmimo.design_beamspace(bench, (4, 44), beams=2),
    "1 beam over 6 deg": tbmimo.design_beamspace(bench, (21, 27), beams=1),
}
grid_deg = np.linspace(-90, 90, 721)
figure, axes = plt.subplots(figsize=(8, 3.6), layout="constrained")
for name, weights in designs.items():
    _, X, _ = tbmimo.steering(bench.replace(weights=weights), grid_deg)
    axes.plot(
        grid_deg, 10 * np.log10(np.sum(np.abs(X) ** 2, axis=0) / np.sum(np.abs(weights) ** 2)), label=name
    )
axes.set(xlabel="Theta (deg)", ylabel="Gain over one element (dB)", ylim=(-25, 8))
figure.legend(loc="outside upper center", ncols=3)
figure.savefig("loop-designs.png")

# %% [markdown]
# A board is limited by its DACs' peak, and not by their mean power. Several waveforms on one element add up
# to high peaks, and one alone does not, so a single beam gains more on a board than this picture shows.
#
# `check` says what a bench can do, before anything is sent.

# %%
print(tbmimo.check(bench))

# %% [markdown]
# ## The loop
#
# `source.transmit` changes W0 between frames, with no retune and no new calibration. The radio works a little
# ahead of us, so the change shows two or three frames later. `frame.bench` always has the W0 that was sent.
#
# The rule here is the simplest: put one beam on the strongest target, and go wide when there is none.


# %%
def loop(source):
    """Passes the frames on, so that they can be recorded."""
    for frame in source:
        targets = tbmimo.estimate(frame).targets
        if targets:
            theta_deg = round(max(targets, key=lambda target: target.snr_db).theta_deg)
            source.transmit(weights=tbmimo.design_beamspace(bench, (theta_deg - 3, theta_deg + 3), beams=1))
        else:
            source.transmit(weights=bench.weights)
        if frame.cpi == 7:
            board.scene = {"targets": []}  # The target leaves.
        yield frame


with tbmimo.emulate(bench) as board:
    board.scene = {"targets": []}
    tbmimo.calibrate_background(board.uri, bench, "loop-calibration.h5", force=True)
    board.scene = {"targets": [{"theta_deg": 0, "range_m": 6}]}
    tbmimo.calibrate_reflector(board.uri, bench, "loop-calibration.h5", theta_deg=0, range_m=6)

    board.scene = {"targets": [{"theta_deg": 24, "range_m": 18}]}
    with tbmimo.open(board.uri, bench, calibration="loop-calibration.h5", cpis=16) as source:
        tbmimo.record(loop(source), "loop-run.h5", force=True)

# %% [markdown]
# ## What it gained
#
# The recording knows each frame's W0, so replay needs nothing else.

# %%
with tbmimo.open("loop-run.h5") as recording:
    frames = list(recording)
is_wide = np.array([np.array_equal(frame.bench.weights, bench.weights) for frame in frames])
snr_db = np.array([max((t.snr_db for t in tbmimo.estimate(f).targets), default=np.nan) for f in frames])

figure, axes = plt.subplots(figsize=(8, 3.4), layout="constrained")
axes.plot(snr_db, "o-")
axes.bar(np.flatnonzero(~is_wide), 1, width=1, color="0.9", transform=axes.get_xaxis_transform(), zorder=0)
axes.set(xlabel="Frame", ylabel="SNR (dB)", xlim=(-0.5, 15.5), title="Grey: focused. Then the target leaves.")
figure.savefig("loop-snr.png")

gain_db = np.nanmean(snr_db[~is_wide]) - np.nanmean(snr_db[is_wide])
print(f"Focusing gained {gain_db:.1f} dB at the same DAC peak.")
assert gain_db > 4
assert is_wide[-1]

# %%
tbmimo.plot(frames[6], "loop-focused.png", only=["beampattern", "range-angle"], force=True)

# %% [markdown]
# `examples/closed_loop.py` goes further. It follows tracks, gives each a beam, and looks around now and then.
