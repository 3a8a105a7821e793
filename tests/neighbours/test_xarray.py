"""xarray's coordinates become labels."""

import numpy as np
import pandas as pd
import pytest

import fspd_xp
from fspd_xp import simulate
from fspd_xp.sklearn import FSPDCovariance
from tests.support import assert_close

pytestmark = [pytest.mark.neighbours, pytest.mark.filterwarnings("ignore:The repair deserves")]

FRAME = pd.DataFrame(simulate.sample("m1", 40, 12), pd.date_range("2020", periods=40)).add_prefix(
    "s"
)


@pytest.fixture
def field():
    import xarray

    return xarray.DataArray(FRAME, dims=("time", "station"))


def test_the_same_as_a_frame(field):
    wanted = fspd_xp.fspd(FRAME).to_frame()
    for x in (field, field.chunk(time=7), field.to_dataset("station")):
        pd.testing.assert_frame_equal(fspd_xp.fspd(x).to_frame(), wanted)
    assert list(FSPDCovariance().fit(field).feature_names_in_) == list(FRAME)
    assert fspd_xp.fspd(field.drop_vars("station")).labels is None
    with pytest.raises(ValueError, match="Pick one of its variables"):
        fspd_xp.fspd(field.to_dataset(name="t"))


def test_vectors_and_matrices_are_aligned_by_their_coordinates(field):
    places, weights = (
        field[0].copy(data=np.arange(12.0) ** 2),
        field[:, 0].copy(data=np.arange(40.0)),
    )
    result = fspd_xp.fspd(field, fspd_xp.Taper(30), positions=places[::-1], weights=weights[::-1])
    wanted = fspd_xp.fspd(FRAME, fspd_xp.Taper(30), positions=places.data, weights=weights.data)
    assert_close(result.matrix, wanted.matrix)
    assert_close(result.solve(places), wanted.solve(places.data))
    matrix = type(field)(FRAME[:5].cov(), dims=("a", "b"))
    assert_close(fspd_xp.repair(matrix[::-1]).matrix, fspd_xp.repair(FRAME[:5].cov()).matrix)
    assert fspd_xp.repair_stack(matrix.expand_dims(epoch=3)).labels == tuple(FRAME)


def test_a_stacked_grid_gives_pairs_as_labels(field):
    coordinates = {"lat": [10, 20, 30], "lon": [1, 2, 3, 4]}
    grid = type(field)(field.data.reshape(40, 3, 4), coordinates, ("time", "lat", "lon"))
    assert fspd_xp.fspd(grid.stack(cell=("lat", "lon"))).labels[5] == (20, 2)
