"""The paper's two uses of a positive-definite covariance: a classifier and a portfolio."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from fspd_xp._pickles import publish
from fspd_xp.applications._backtest import Backtest, backtest
from fspd_xp.applications._portfolio import min_variance_portfolio

if TYPE_CHECKING:
    from fspd_xp.applications._classifier import MinimaxClassifier

__all__ = ["Backtest", "MinimaxClassifier", "backtest", "min_variance_portfolio"]

publish(__name__, Backtest, backtest, min_variance_portfolio)


def __getattr__(name: str) -> Any:
    if name == "MinimaxClassifier":  # it needs scikit-learn, and the rest does not
        from fspd_xp.applications._classifier import MinimaxClassifier

        return MinimaxClassifier
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
