import numpy as np
import pytest

from support.tools import make_bench
from tbmimo import InputError
from tbmimo.model.geometry import Sector, angles_deg, unit_vectors
from tbmimo.model.wiring import wiring_of


def test_overlapped_subarrays_share_elements_in_order_of_first_appearance():
    geometry = make_bench(array={"subarray": [0, 0.5, 1], "origins": [1, 0]}).geometry
    assert geometry.elements[:, 0].tolist() == [1, 1.5, 2, 0, 0.5]
    assert geometry.element_of.tolist() == [[0, 1, 2], [3, 4, 0]]


def test_a_grid_runs_along_x_first_and_millimetres_become_wavelengths():
    grid = {"count": [3, 2], "spacing": [15, 30]}
    geometry = make_bench(carrier_hz=299_792_458 / 0.03, array={"unit": "mm", "rx": grid}).geometry
    assert np.allclose(geometry.rx[:, :2], [[0, 0], [0.5, 0], [1, 0], [0, 1], [0.5, 1], [1, 1]])


def test_parallel_lines_are_still_a_linear_array():
    assert make_bench(array={"origins": [0, 1], "rx": [[0, 3], [0.5, 3]]}).geometry.is_linear


def test_directions_follow_the_conventions():
    assert np.allclose(unit_vectors(30), [0.5, 0, np.sqrt(0.75)])
    assert np.allclose(unit_vectors(90, 30), [0, 0.5, np.sqrt(0.75)])
    assert np.allclose(angles_deg(unit_vectors(-140, 110), linear=False), (-140, 110))


def test_a_sector_may_run_past_180_degrees():
    sector = Sector((170, 200), (10, 50))
    assert sector.contains(unit_vectors([-170, 175, 160, -170], [20, 20, 20, 60])).tolist() == [1, 1, 0, 0]
    assert sector.contains(sector.grid(3)).all()


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"array": {"rx": [[0, 0], [0, 1]]}}, "does not run along x"),
        ({"array": {"rx": [0, 1]}, "beamspace": {"sector_deg": [20, -20]}}, "low, high"),
        ({"array": {"rx": [0, 1]}, "beamspace": {"sector_deg": {"phi": [0, 20]}}}, "has no phi"),
        ({"array": {"rx": [[0, 0], [0, 1], [1, 0]]}, "beamspace": {"sector_deg": [0, 20]}}, "not linear"),
    ],
)
def test_impossible_arrays_and_sectors_are_refused(sections, message):
    with pytest.raises(InputError, match=message):
        make_bench(**sections)


def test_a_reference_takes_the_last_rows():
    array = {"origins": [0, 1], "rx": [0, 0.5]}
    spare = {"tx_ports": [3, 1], "reference": {"tx_port": 0, "rx_port": 2}}
    wiring = wiring_of(make_bench(array=array, radio=spare).config)
    assert (wiring.tx_ports, wiring.rx_ports, wiring.reference_row) == ((3, 1, 0), (0, 1, 2), 2)
    with pytest.raises(InputError, match="also a receiver's port"):
        wiring_of(make_bench(array=array, radio={"reference": {"tx_port": 0, "rx_port": 1}}).config)
