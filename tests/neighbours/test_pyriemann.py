"""A stack goes on to pyRiemann, whose data has its channels before its times."""

import numpy as np
import pytest

import fspd_xp
from tests.support import assert_close, noise

pytestmark = [pytest.mark.neighbours, pytest.mark.filterwarnings("ignore::fspd_xp.FSPDWarning")]


def test_pyriemann_classifies_our_matrices():
    from pyriemann.classification import MDM
    from pyriemann.estimation import Covariances

    classes = np.arange(60) % 2
    mixing = np.eye(8) + noise(16, 8).reshape(2, 8, 8) / 3
    epochs = mixing[classes] @ noise(60 * 8, 200, 1).reshape(60, 8, 200)
    sample = fspd_xp.fspd_stack(epochs.mT, "sample", eps=1e-9).matrix
    assert_close(sample * 199 / 200, Covariances("scm").transform(epochs))

    matrices = fspd_xp.fspd_stack(epochs[:, :, :12].mT, "pooled").matrix
    assert MDM().fit(matrices[:30], classes[:30]).score(matrices[30:], classes[30:]) > 0.9
