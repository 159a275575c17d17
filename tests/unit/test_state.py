import numpy as np
import pytest

from cloudrel.detectors import State
from cloudrel.errors import CloudrelError
from cloudrel.series import state


def test_round_trip_keeps_values_shapes_and_types():
    arrays = {
        "transposed": np.arange(6.0).reshape(2, 3).T,
        "empty": np.empty((0, 4), np.int32),
        "scalar": np.array(True),
    }
    restored = State.from_bytes(State({"name": "é"}, arrays).to_bytes())
    assert restored.meta == {"name": "é"}
    for name, array in arrays.items():
        np.testing.assert_array_equal(restored.arrays[name], array, strict=True)


def test_a_newer_format_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(state, "FORMAT_VERSION", 99)
        stored = State().to_bytes()
    with pytest.raises(CloudrelError, match="format 99; upgrade cloudrel"):
        State.from_bytes(stored)
