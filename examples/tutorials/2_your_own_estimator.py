# %% [markdown]
# # Your own estimator, from a study to an emulated board
#
# An estimator is a function of three things: the S x K x N x Q tensor of one range gate, the bench, and a
# request. It returns angles in degrees. We will write Capon's beamformer, measure it against the bound, and
# then run the very same function behind a real driver.

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy.signal import find_peaks

import tbmimo

GRID_DEG = np.arange(-25, 25, 0.02)


def capon_spectrum(tensor, bench):
    """The power from each direction of the grid, through weights that null all others."""
    snapshots = tensor.reshape(-1, tensor.shape[-1])  # a row for each of the S K N channels
    covariance = snapshots @ snapshots.conj().T
    covariance += 0.01 * np.trace(covariance) / len(covariance) * np.eye(len(covariance))
    vectors = np.einsum("sl,kl,nl->sknl", *tbmimo.steering(bench, GRID_DEG)).reshape(len(covariance), -1)
    vectors /= np.linalg.norm(vectors, axis=0)
    return 1 / np.sum(vectors.conj() * np.linalg.solve(covariance, vectors), axis=0).real


def capon(tensor, bench, request):
    """The highest peaks: as many as are asked for, or else those that stand 10 dB over the rest."""
    spectrum = capon_spectrum(tensor, bench)
    peaks = find_peaks(spectrum, height=0 if request.targets else 10 * np.median(spectrum))[0]
    return GRID_DEG[peaks[np.argsort(-spectrum[peaks])][: request.targets]]


# %% [markdown]
# ## One frame
#
# The bench is an FMComms5, with four transmitters and three receivers. `estimate` takes the function where it
# would take a name, and adds what it can to the angles: Doppler, SNR and flags.

# %%
board_bench = tbmimo.starter("fmcomms5")
bench = board_bench.replace(
    timing={"multiplexing": "simultaneous"},
    scene={"targets": [{"theta_deg": -6, "doppler": -0.1}, {"theta_deg": 9, "doppler": 0.2}]},
)
frame = tbmimo.simulate(bench, snr_db=15, seed=1)
result = tbmimo.estimate(frame, method=capon, targets=2)
print(result)

figure, axes = plt.subplots(figsize=(7, 3.4), layout="constrained")
axes.plot(GRID_DEG, 10 * np.log10(capon_spectrum(frame.tensor, bench)))
for target in frame.truth:
    axes.axvline(target.theta_deg, color="black", linestyle=":")
axes.set(xlabel="Theta (deg)", ylabel="Power (dB)", title="Capon's spectrum, and the truth")
figure.savefig("own-spectrum.png")

# %% [markdown]
# ## A study
#
# Every method sees the same draws of the noise. Add `jobs=2` to spread the trials over two processes; the
# numbers stay the same. Capon's method ignores that each echo is one tone over the pulses, and estimates a
# covariance from only 32 of them, so it stays above the bound. Where its two peaks merge, the trial counts
# as `failed` and is left out of the RMSE. With only 30 trials, an RMSE is uncertain by a tenth.

# %%
table = tbmimo.study(bench, methods=["ml", capon], snr_db=range(0, 30, 5), trials=30)

figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
for method in ("ml", "capon"):
    own = [row for row in table if row["method"] == method]
    axes.semilogy([row["snr_db"] for row in own], [row["rmse_deg"] for row in own], "o-", label=method)
axes.semilogy([row["snr_db"] for row in own], [row["crb_deg"] for row in own], "k:", label="bound")
axes.set(xlabel="SNR (dB)", ylabel="RMSE (deg)")
axes.legend()
figure.savefig("own-study.png")
print("Trials without an answer:", {row["snr_db"]: row["failed"] for row in own})

# %% [markdown]
# ## An emulated board
#
# `emulate` serves the bench as a board on this machine, with a real one's leakage and channel errors. The
# driver cannot tell, so all that follows is what you would run in the lab. There, `board.uri` is your
# board's address, and `board.scene` is you, carrying a reflector.

# %%
with tbmimo.emulate(board_bench) as board:
    board.scene = {"targets": []}
    tbmimo.calibrate_background(board.uri, board_bench, "own-calibration.h5", force=True)
    board.scene = {"targets": [{"theta_deg": 0, "range_m": 6}]}
    print(tbmimo.calibrate_reflector(board.uri, board_bench, "own-calibration.h5", theta_deg=0, range_m=6))

    board.scene = {"targets": [{"theta_deg": -12, "range_m": 30}, {"theta_deg": 8, "range_m": 75}]}
    with tbmimo.open(board.uri, board_bench, calibration="own-calibration.h5", cpis=5) as source:
        tbmimo.record(source, "own-run.h5", force=True)

# %% [markdown]
# A board's frame has many range gates. tbmimo finds those that hold echoes, calls `capon` on each, and gives
# the targets their ranges. A tracker then numbers them from frame to frame.

# %%
with tbmimo.open("own-run.h5") as recording:
    track = tbmimo.tracker(recording.bench)
    results = [track(tbmimo.estimate(frame, method=capon)) for frame in recording]
print(results[-1])
assert np.allclose([(t.theta_deg, t.range_m) for t in results[-1].targets], [(-12, 30), (8, 75)], atol=1)

tbmimo.plot("own-run.h5", "own-board.png", only=["range-angle", "history"], method=capon, force=True)

# %% [markdown]
# ## From the command line
#
# Save `capon` in `mine.py`, and every command that takes a method takes yours:
#
#     tbmimo estimate own-run.h5 --method mine:capon --track
