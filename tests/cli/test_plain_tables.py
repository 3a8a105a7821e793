"""Numbers are data unless their values show otherwise: no name costs a row or a column."""

import numpy as np
import pytest

from tests.cli.plain_tables import plain_table


@pytest.mark.one_reader
@pytest.mark.parametrize("hundred", range(6))
def test_a_plain_table_gives_its_numbers(read, hundred):
    for seed in range(100 * hundred, 100 * hundred + 100):
        text, flags, values = plain_table(seed)
        assert np.array_equal(read(text, **flags)[0].values, values), (seed, text)
