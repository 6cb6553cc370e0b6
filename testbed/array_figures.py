"""What an array can tell apart, and whether its positions look right, for `tbmimo check`."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from tbmimo.dsp.array.ambiguity import unambiguous_half_width_deg
from tbmimo.dsp.array.manifold import manifold_of
from tbmimo.model.bench import Bench

#: Antennas are seldom closer than this many wavelengths: they would couple, or not fit.
_CROWDED = 0.15


def default_method_figures(bench: Bench) -> Iterator[tuple[str, str]]:
    half_width_deg = unambiguous_half_width_deg(bench)
    if half_width_deg is None:
        yield "Unambiguous sector", "none: this array cannot tell directions apart"
        return
    yield "Unambiguous sector", f"+-{half_width_deg:.1f} deg from broadside, with the whole array"
    # Sources with no Doppler to part them must leave one dimension of the array free.
    most = manifold_of(bench).rank - 1
    more = "; more where their Dopplers differ" if bench.config.timing.slow_samples > 1 else ""
    yield "Most targets", f"{most} in each gate by ml, the default method, if their echoes fluctuate{more}"


def unit_doubts(bench: Bench) -> Iterator[str]:
    """Positions count in wavelengths unless the config says otherwise, and people measure in metres."""
    geometry = bench.geometry
    groups = [group for group in (geometry.elements, geometry.rx) if len(group) > 1]
    spacing = max((np.median(KDTree(group).query(group, 2)[0][:, 1]) for group in groups), default=np.inf)
    if spacing < _CROWDED and "unit" not in bench.config.array.model_fields_set:
        yield (
            f"The antennas are only {spacing:.2g} wavelengths apart. If the positions are in metres, set "
            "array.unit: m."
        )
