# %% [markdown]
# # The paper's method, from a bare tensor to the bound
#
# The transmit array is cut into S equal subarrays. Each sends K orthogonal waveforms through the beams that
# are the columns of the matrix W0. N receivers listen for Q pulses, and matched filters tell the waveforms
# apart. What is left is a tensor, in which each target is one rank-one term:
#
# $$Z[s, k, n, q] = \sum_l G[s, l]\, X[k, l]\, B[n, l]\, C[q, l] + \text{noise}$$
#
# We will build such a tensor, take it apart as the paper does, and ask how well any method could do.

# %%
import matplotlib.pyplot as plt
import numpy as np

import tbmimo

THETAS_DEG, DOPPLERS = np.array([-15.0, 5.0, 15.0]), np.array([-0.1, 0.2, 0.3])
bench = tbmimo.load_bench(
    {
        "array": {  # in wavelengths, along x
            "subarray": {"count": 6, "spacing": 0.5},
            "origins": {"count": 6, "spacing": 3.0},
            "rx": [0, 0.5, 2, 4.5],
        },
        "beamspace": {"weights": {"design": "spheroidal", "beams": 3}, "sector_deg": [-20, 20]},
        "timing": {"multiplexing": "simultaneous", "pulses": 32},
        "scene": {
            "targets": [{"theta_deg": t, "doppler": f} for t, f in zip(THETAS_DEG, DOPPLERS, strict=True)]
        },
    }
)
tbmimo.plot(bench, "method-bench.png", only=["layout", "beampattern"], force=True)

# %% [markdown]
# ## A bare tensor
#
# `steering` gives three of the four factors. The fourth, C, holds each target's Doppler, in cycles per pulse.

# %%
G, X, B = tbmimo.steering(bench, THETAS_DEG)
C = np.exp(2j * np.pi * np.outer(np.arange(32), DOPPLERS))
tensor = np.einsum("sl,kl,nl,ql->sknq", G, X, B, C)
tensor += 0.7 * np.random.default_rng(0).standard_normal((*tensor.shape, 2)) @ [1, 1j]
print("S, K, N, Q =", tensor.shape)

# %% [markdown]
# ## The Vandermonde factor
#
# The subarrays are evenly spaced, so a column of G is $1, z, z^2, \ldots$ for one number $z$, its generator.
# Unfold the tensor to an SK x NQ matrix. Three singular values stand out, one for each target. Moving on by
# one subarray multiplies each target's part of that subspace by its $z$, so the generators are eigenvalues.
# No search and no iteration is needed.

# %%
S, K, N, Q = tensor.shape
U, singular_values, _ = np.linalg.svd(tensor.reshape(S * K, N * Q), full_matrices=False)
generators = np.linalg.eigvals(np.linalg.lstsq(U[:-K, :3], U[K:, :3])[0])

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
left.semilogy(range(1, S * K + 1), singular_values, "o")
left.set(xlabel="Number", ylabel="Singular value", title="Three targets, then noise")
circle = np.exp(1j * np.linspace(0, 2 * np.pi, 200))
right.plot(circle.real, circle.imag, color="0.8")
right.plot(G[1].real, G[1].imag, "o", fillstyle="none", markersize=12, label="true")
right.plot(generators.real, generators.imag, "x", label="found")
right.set(aspect="equal", xlabel="Real", ylabel="Imaginary", title="Generators")
right.legend(loc="center")
figure.savefig("method-generators.png")

# %% [markdown]
# ## From factors to angles
#
# `vandermonde_cpd` goes on from there to all four factors. It is told nothing of the bench.
#
# A generator is $z = e^{j 2\pi \cdot 3 \sin\theta}$, since the subarrays lie three wavelengths apart. That is
# precise, but several angles share one $z$: the grating lobes. The beam factor X is coarse, but has no such
# lobes. So X picks the lobe, and G gives the angle.

# %%
factors = tbmimo.vandermonde_cpd(tensor, rank=3)
grid_deg = np.linspace(-40, 40, 4001)
G_grid, X_grid, _ = tbmimo.steering(bench, grid_deg)


def likeness(column, candidates):
    """1 where a candidate is a multiple of the column, and 0 where it is orthogonal to it."""
    lengths = np.linalg.norm(column) * np.linalg.norm(candidates, axis=0)
    return (np.abs(column.conj() @ candidates) / lengths) ** 2


figure, rows = plt.subplots(3, sharex=True, figsize=(9, 5), layout="constrained")
found_deg = []
for axes, g, x in zip(rows, factors.subarray.T, factors.beam.T, strict=True):
    fine, coarse = likeness(g, G_grid), likeness(x, X_grid)
    found_deg.append(grid_deg[np.argmax(fine * coarse)])
    axes.plot(grid_deg, fine, label="G: precise, with grating lobes")
    axes.plot(grid_deg, coarse, label="X: coarse, without them")
    axes.axvline(found_deg[-1], color="black", linestyle=":")
rows[-1].set_xlabel("Theta (deg)")
figure.legend(*rows[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
figure.savefig("method-lobes.png")
print("By hand:", np.sort(found_deg).round(2))
assert np.allclose(np.sort(found_deg), THETAS_DEG, atol=0.2)

# %% [markdown]
# `estimate` does all of this. It also counts the targets, and gives error bars and reasons for doubt.

# %%
result = tbmimo.estimate(tbmimo.Frame.of_tensor(bench, tensor), method="vandermonde")
print(result)
assert np.allclose([target.theta_deg for target in result.targets], THETAS_DEG, atol=0.2)

# %% [markdown]
# ## The bound
#
# No unbiased estimator errs by less than the Cramér-Rao bound. The paper's method uses nothing of where the
# receivers are, so its bound is that of an unknown receive array. Maximum likelihood, `ml`, uses all that is
# known. Each follows its bound down to a threshold SNR, below which it picks wrong lobes.

# %%
print("The bound at 0 dB, for each target:", tbmimo.crb(bench, snr_db=0, rx_known=False).round(3), "deg")
table = tbmimo.study(bench, methods=["vandermonde", "ml"], snr_db=range(-25, 15, 5), trials=30)

figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
for method, bound in (("vandermonde", "crb_rx_unknown_deg"), ("ml", "crb_deg")):
    own = [row for row in table if row["method"] == method]
    snr_db = [row["snr_db"] for row in own]
    (line,) = axes.semilogy(snr_db, [row["rmse_deg"] for row in own], "o-", label=method)
    axes.semilogy(snr_db, [row[bound] for row in own], ":", color=line.get_color(), label="its bound")
    assert own[-1]["rmse_deg"] < 1.5 * own[-1][bound]
axes.set(xlabel="SNR (dB)", ylabel="RMSE (deg)")
axes.legend()
figure.savefig("method-bound.png")
