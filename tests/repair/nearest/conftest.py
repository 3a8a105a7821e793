import numpy as np
import pytest

from fspd_xp import _limits


@pytest.fixture
def low_rank(monkeypatch):
    """Send every component to the solver of large ones, and to its kernel."""
    monkeypatch.setattr(_limits, "NEAREST_DENSE_UP_TO", 1)
    monkeypatch.setattr(_limits, "MASKED_FUSE_FROM", 0)
    monkeypatch.setattr(_limits, "DENSE_ABOVE", np.inf)


@pytest.fixture(params=["small", "large"])
def gap(request):
    """Run on each solver. It gives the share by which the answer may exceed the least distance."""
    if request.param == "large":
        request.getfixturevalue("low_rank")
    return 0.01 if request.param == "large" else 1e-5
