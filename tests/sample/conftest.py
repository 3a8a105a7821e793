import pytest

from fspd_xp import _limits


@pytest.fixture
def stream(monkeypatch):
    """From now on, read in small chunks. With `by_tiles`, keep no whole sums either."""

    def start(by_tiles=False):
        for name in ("STREAM_FROM", "STREAM_FROM_RATIO", "STREAM_FROM_ROWS"):
            monkeypatch.setattr(_limits, name, 0)
        monkeypatch.setattr(_limits, "STREAM_CHUNK", 700)
        if by_tiles:
            monkeypatch.setattr(_limits, "STREAM_KEEPS_UP_TO", 0)

    return start
