"""The keywords that constrain a fit, and the penalties that they stand for."""

import numpy as np
import pytest

from tensketch._problem.regularizers import Regularizers

SHAPE, NAMES = (5, 6, 7), ("a", "b", "c")


def test_modes_go_by_number_or_name():
    parsed = Regularizers.parse(
        SHAPE, NAMES, nonnegative=[0, "c"], l1={"b": 0.1, 0: 0.2}, fixed="a", has_init=True
    )
    assert parsed.nonnegative == (True, False, True)
    assert parsed.l1 == (0.0, 0.1, 0.0)
    assert parsed.free_modes == (1, 2)
    assert Regularizers.parse(SHAPE).keywords == []


@pytest.mark.parametrize("fixed", [None, [1]])
def test_a_rows_penalty_touches_the_whole_penalty_from_above(fixed):
    rng = np.random.default_rng(0)
    rules = Regularizers.parse(SHAPE, ridge=0.3, l1=[0.1, 0.2, 0.4], fixed=fixed, has_init=True)
    factors = [
        rng.normal(size=(side, 3)) * scale for side, scale in zip(SHAPE, (9, 0.1, 2), strict=True)
    ]
    row = rules.row_penalty(0, rules.column_norms(factors), 40.0)

    def gap(factor):
        bound = np.sum(row.ridge / 2 * factor**2 + row.l1 * np.abs(factor))
        return bound - rules.penalty(rules.column_norms([factor, *factors[1:]]), 40.0)

    for step in (1e-3, 1.0, 30.0):
        for _ in range(10):
            assert gap(factors[0] + step * rng.normal(size=(5, 3))) >= gap(factors[0])
