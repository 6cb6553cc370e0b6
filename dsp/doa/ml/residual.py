"""What a fit's residual shows of the noise and interference, in each Doppler bin."""

from functools import cached_property

import numpy as np

from tbmimo.dsp.array.least_squares import inverse
from tbmimo.dsp.array.slow_time import TRUE_PEAK, hann
from tbmimo.dsp.array.steering import TINY, energy, power
from tbmimo.dsp.detect.cfar import gamma_quantile
from tbmimo.dsp.detect.noise import noise_along_doppler
from tbmimo.dsp.doa.ml.fit import Fit
from tbmimo.dsp.doa.ml.model import DYNAMIC_RANGE, bin_energies
from tbmimo.model.arrays import BoolArray, ComplexArray, RealArray

#: The frame's own level is taken to be good to 10 %.
_FRAME_DOF = 100
#: Noise is alike in all beams. A level that falls to a quarter once one beam is left out was no noise.
_ONE_BEAM = 4.0


class Residual:
    def __init__(self, fit: Fit) -> None:
        self.fit, clusters, echoes = fit, fit.clusters, fit.echoes
        _, size, columns, pulses = clusters.data.shape
        #: (B, Q): the residual's energy in each Doppler bin, and its degrees of freedom there.
        self.energy: RealArray = bin_energies(fit.residual)
        #: (B, L, Q): how each echo is spread over the bins.
        self.support = power(fit.tones) + echoes.bands
        # Each real parameter takes up half a complex value.
        taken = columns + ~fit.extended * ((clusters.manifold.angles + (pulses > 1)) / 2)
        dof, slow = size * columns - (taken[:, None] @ self.support)[:, 0], clusters.slow
        if clusters.background is not None:
            dof -= clusters.background.reshape(len(dof), -1).any(axis=1, keepdims=True) * power(slow.static)
        self.dof = np.maximum(dof, 0.5) / slow.noise_gain
        if slow.moving_only:
            self.dof[:, 0] = 0
        #: (B, L)
        self.energies = fit.energies
        # A cut is too short to tell noise from echoes.
        noise, dof = np.zeros((2, *self.dof.shape)) if slow.is_cut else self._measured_noise()
        floor = clusters.floor * slow.noise_gain
        agrees = noise <= floor * gamma_quantile(dof, 2.0)
        #: (B, Q): the power in one entry of each bin, and the degrees of freedom that it was measured on.
        self.noise: RealArray = np.maximum(np.where(agrees, floor, noise), DYNAMIC_RANGE)
        self.noise_dof: RealArray = np.maximum(dof, _FRAME_DOF * agrees)
        #: (B,): the noise power in one entry.
        self.mean_noise: RealArray = self.noise.sum(axis=1) / (pulses * slow.noise_gain)

    def _measured_noise(self) -> tuple[RealArray, RealArray]:
        """What the residual shows of the noise in each bin (B, Q), and on how many degrees of freedom."""
        (residual, kept), size = self.without_errors, self.fit.clusters.manifold.size
        left = self.energy if residual is self.fit.residual else bin_energies(residual)
        noise, dof = noise_along_doppler(left, self.dof * kept)
        if size > 2 and np.count_nonzero(noise > _ONE_BEAM * noise.min(axis=1, keepdims=True)):
            # A band of Dopplers that lies in one beam is an echo, such as a walker's, and no noise.
            rest, rest_dof = noise_along_doppler(
                _beside_strongest(residual), self.dof * kept * (1 - 1 / size)
            )
            is_echo = noise > _ONE_BEAM * rest
            noise, dof = np.where(is_echo, rest, noise), np.where(is_echo, rest_dof, dof)
        return noise, dof

    @cached_property
    def without_errors(self) -> tuple[ComplexArray, RealArray | float]:
        """The residual without all that follows an echo's slow-time signal, in any channel; and the share
        (B, Q) of each bin's noise that it keeps.

        That part holds the echo's errors, whose Doppler sidelobes would pass for noise in every bin.
        """
        fit, (count, size, columns, pulses) = self.fit, self.fit.residual.shape
        if not 0 < 2 * (width := self.energies.shape[1]) <= columns * pulses:
            return fit.residual, 1.0
        units = fit.signals.reshape(count, width, -1) * (self.energies[..., None] + TINY) ** -0.5
        adjoint, residual = units.conj().swapaxes(1, 2), fit.residual.reshape(count, size, -1)
        followers = residual @ adjoint
        mean = self.energy.sum(axis=1, keepdims=True) / (columns * pulses)
        if not np.count_nonzero(energy(followers.swapaxes(1, 2)) >= 2 * mean):
            return fit.residual, 1.0
        duals = inverse(units @ adjoint, 1e-6) @ units
        kept = (
            1 - (units.conj() * duals).real.sum(axis=1).reshape(count, columns, pulses).sum(axis=1) / columns
        )
        # A bin that keeps under a tenth of its noise holds mostly what the projection has missed.
        return (residual - followers @ duals).reshape(fit.residual.shape), kept * (kept > 0.1)

    @cached_property
    def sidelobes(self) -> BoolArray:
        """(B, Q): the bins whose residual is mostly Doppler sidelobes, which a Hann window takes away."""
        if not self.fit.clusters.slow.shows_sidelobes:
            return np.zeros(self.energy.shape, bool)
        return np.asarray(bin_energies(hann(self.fit.residual)) < TRUE_PEAK * self.energy)


def _beside_strongest(residual: ComplexArray) -> RealArray:
    """The energy (B, Q) of a residual (B, P, F, Q) outside the direction of its strongest snapshot."""
    flat = residual.reshape(*residual.shape[:2], -1)
    each = bin_energies(flat)
    top = flat[np.arange(len(flat)), :, each.argmax(axis=1)]
    along = power(top.conj()[:, None] @ flat)[:, 0] / (each.max(axis=1, keepdims=True) + TINY)
    return np.asarray(np.maximum(each - along, 0).reshape(len(flat), *residual.shape[2:]).sum(axis=1))
