"""Each receiver's IQ imbalance, from the image that it makes of a strong echo."""

from collections.abc import Sequence

import numpy as np

from tbmimo.model.arrays import ComplexArray, RealArray

#: Plausible sizes, as amplitudes, of a receiver's image and of a transmitter's. They settle only what the
#: captures leave open, and then in favour of the receivers.
RX_SLACK, TX_SLACK = 10 ** (-20 / 20), 10 ** (-45 / 20)
#: An image counts if it is this many standard errors large.
MIN_STDS = 5.0


def receive_images(captures: Sequence[tuple[ComplexArray, ComplexArray]]) -> ComplexArray:
    """Each row's imbalance, or zero where it does not stand out of the noise.

    A capture is given as the matched filter's output (M, rows, P) for its samples, and for their complex
    conjugates, with no phase taken out. A transmitter's image looks like a receiver's but for its phase: it
    turns with the path, and the receiver's against it. Paths and captures of different phases part the two.
    """
    elements, rows, _ = captures[0][0].shape
    normal = np.diag(np.repeat([RX_SLACK, TX_SLACK], [rows, elements]) ** -2.0).astype(complex)
    total = np.zeros(len(normal), complex)
    for direct, mirror in captures:
        images, information = _by_path(direct, mirror)
        peaks = np.take_along_axis(direct, np.abs(direct).argmax(axis=-1, keepdims=True), axis=-1)
        turned = np.exp(2j * np.angle(peaks)) * np.eye(elements)[:, None]
        design = np.concatenate([np.broadcast_to(np.eye(rows), (elements, rows, rows)), turned], axis=-1)
        design = design.reshape(elements * rows, -1)
        normal += (design.conj().T * information.ravel()) @ design
        total += design.conj().T @ (information * images).ravel()
    covariance = np.linalg.inv(normal)
    image = (covariance @ total)[:rows]
    # What the two kinds share is uncertain, but real. So each row is judged by its own noise alone.
    return np.where(np.abs(image) ** 2 * normal.diagonal().real[:rows] > MIN_STDS**2, image, 0)


def _by_path(direct: ComplexArray, mirror: ComplexArray) -> tuple[ComplexArray, RealArray]:
    """The image (M, rows) on each path, and the inverse of its variance.

    An echo gathers in a few lags, but its image spreads over all, in the pattern of `mirror`. So the fit
    weighs each lag by how empty it is.
    """
    images = np.zeros(direct.shape[:2], complex)
    for _ in range(4):
        power = np.abs(direct - images[..., None] * mirror) ** 2
        nearby = sum(np.roll(power, shift, axis=-1) for shift in range(-4, 5)) / 9
        weights = 1 / (nearby + np.median(power, axis=-1, keepdims=True) + 1e-30)
        information = np.sum(weights * np.abs(mirror) ** 2, axis=-1) + 1e-30
        images = np.sum(weights * mirror.conj() * direct, axis=-1) / information
        # A path that carries nothing shows only noise, whose mirror is no guide to anything.
        information *= np.max(np.abs(direct) ** 2, axis=-1) > 100 * np.median(power, axis=-1)
    return images, information
