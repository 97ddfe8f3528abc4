"""Gaps as they come in practice: stated errors, wild fits, levels, units and signs."""

import numpy as np
import pytest

import tensketch as ts
from tensketch._runtime.random import Random
from tensketch._sources.memory.observed import Observations

FITS = {
    "cp": lambda x: ts.cp(x, 4, seed=0),
    "tucker": lambda x: ts.tucker(x, 4, seed=0),
    "complete": lambda x: ts.complete(x, seed=0),
}
EACH_FIT = pytest.mark.parametrize("fit", FITS.values(), ids=FITS)


def signal(rng, shape=(30, 24, 20), rank=3):
    array = ts.CP(None, [rng.standard_normal((side, rank)) for side in shape]).to_dense()
    return array / array.std()


def rms(difference):
    return np.sqrt(np.mean(np.square(difference)))


def held_cells(x):
    """How many of each cell's observations are held out."""
    train, held = Observations(x).split(Random(0))
    assert train.count + held.count == x.nnz
    counts = np.zeros(x.shape, int)
    np.add.at(counts, tuple(held.cells(list(held.entry_list().ids))), 1)
    return counts


@pytest.mark.parametrize(("side", "share"), [(40, 0.7), (200, 0.02)])
def test_lost_fibres_hold_out_whole_fibres(side, share, rng):
    seen = np.broadcast_to(rng.random((side, 1, side)) < share, (side, 12, side))
    held = held_cells(ts.Observed.from_array(np.ones(seen.shape), seen))
    assert set(held.sum(axis=1).ravel()) == {0, 12}
    assert 0.05 < held.sum() / seen.sum() < 0.25
    for others in (1, 2), (0, 1):
        assert ((seen - held).any(axis=others) == seen.any(axis=others)).all()


def test_block_outs_hold_out_runs_and_scattered_gaps_single_cells(rng):
    def neighbours(seen):
        held = held_cells(ts.Observed.from_array(np.ones(seen.shape), seen))
        return (held[:, 1:] * held[:, :-1]).sum() / held.sum()

    assert neighbours(np.repeat(rng.random((50, 40)) < 0.7, 10, axis=1)) > 0.7
    assert neighbours(rng.random((50, 400)) < 0.7) < 0.1


def test_replicates_are_held_out_together(rng):
    cells = np.array(np.nonzero(rng.random((15, 12, 10)) < 0.5))
    x = ts.Observed(np.tile(cells, 3), rng.random(3 * cells.shape[1]))
    assert set(held_cells(x).ravel()) == {0, 3}


def test_a_study_does_not_reward_memorising_replicates(rng):
    array = signal(rng, (15, 12, 10), 2) + 0.5 * rng.standard_normal((15, 12, 10))
    x = ts.Observed.from_array(array, rng.random(array.shape) < 0.5)
    thrice = ts.Observed(np.tile(x.coords, 3), np.tile(x.values, 3), x.shape)
    assert ts.select_rank(thrice, range(1, 5), restarts=1, seed=0).rank == 2


@EACH_FIT
def test_the_stated_error_holds_for_lost_fibres(fit, rng):
    usual = ts.CP(None, [rng.random((side, 3)) ** 2 for side in (30, 40, 16)]).to_dense()
    array = usual * np.exp(0.4 * rng.standard_normal((30, 40, 1)))
    seen = np.broadcast_to(rng.random((30, 40, 1)) < 0.7, array.shape)
    model = fit(ts.Observed.from_array(array, seen))
    true = model.error(ts.Observed.from_array(array, ~seen))
    assert 1 / 1.35 < model.report.held_out_error / true < 1.35
    assert true < 0.55


def test_no_peak_grows_under_a_band_of_gaps(rng):
    excite, emit = np.linspace(250, 450, 25)[:, None], np.linspace(300, 550, 50)
    peaks = (275, 340), (320, 420), (360, 460)
    faces = [np.exp(-(((excite - a) / 30) ** 2) - ((emit - b) / 40) ** 2) for a, b in peaks]
    faces.append(3 * np.exp(-(((excite - emit) / 9) ** 2)) * (excite / 450) ** 8)
    array = np.tensordot(rng.random((15, 4)), faces, 1) + rng.normal(0, 0.005, (15, 25, 50))
    x = ts.Observed.from_array(array, np.broadcast_to(abs(excite - emit) > 12, array.shape))
    for model in ts.cp(x, 6, seed=0), ts.tucker(x, 6, seed=0):
        assert abs(model.to_dense()).max() < 2 * x.values.max()


@EACH_FIT
@pytest.mark.parametrize("by_slice", [False, True])
def test_a_large_level_costs_nothing(fit, by_slice, rng):
    level = 1e5 * (1 + by_slice * rng.random((24, 1)))
    array = level + signal(rng) + 0.1 * rng.standard_normal((30, 24, 20))
    seen = rng.random(array.shape) < 0.2
    model = fit(x := ts.Observed.from_array(array, seen))
    assert rms((model.to_dense() - array)[~seen]) < 0.125
    assert model.report.error == pytest.approx(model.error(x), rel=1e-6)


def test_variables_in_different_units_are_each_filled(rng):
    units = np.array([1e3, 1, 1e-4, 10, 1, 1e-2])
    array = (5 + signal(rng, (40, 30, 6)) + 0.1 * rng.standard_normal((40, 30, 6))) * units
    seen = rng.random(array.shape) < 0.5
    errors = (ts.complete(ts.Observed.from_array(array, seen), seed=0).to_dense() - array) / units
    assert max(rms(errors[..., k][~seen[..., k]]) for k in range(6)) < 0.15


def test_a_fill_with_no_rank_beats_cp_on_a_tucker_field(rng):
    sides = np.linspace(0, 1, 24)
    squares = sum(np.ix_(*[sides] * 3)) + 0.3 * np.sin(9 * np.multiply.outer(sides, sides))
    array = np.sin(12 * squares**2 / 3)
    x = ts.Observed.from_array(array, seen := rng.random(array.shape) < 0.4)
    model, hidden = ts.complete(x, rank=16, seed=0), ts.Observed.from_array(array, ~seen)
    assert model.error(hidden) < 0.7 * ts.cp(x, 16, seed=0).error(hidden)
    assert "model of the blend" in [step.name for step in model.report.steps]


@EACH_FIT
def test_counts_are_not_filled_with_negative_values(fit, rng, tmp_path):
    array = rng.poisson(5 * signal(rng, (16, 14, 12)).clip(0)).astype(float)
    gappy = np.where(rng.random(array.shape) < 0.5, np.nan, array)
    fit(ts.Observed.from_array(gappy)).save(tmp_path / "model.npz")
    model = ts.load(tmp_path / "model.npz")
    assert model.to_dense().min() < 0 == model.fill(gappy).min()
    assert np.min(model.predict(np.argwhere(np.isnan(gappy)), 0.9)) == 0


@EACH_FIT
def test_outliers_that_spoil_a_fit_are_named(fit, rng):
    array = np.where(rng.random((30, 24, 20)) < 0.5, signal(rng), np.nan)
    array[tuple(rng.integers(20, size=(3, 15)))] = -999
    array[3, 4, 5] = -2000
    with pytest.warns(
        ts.AccuracyWarning, match=r"nothing was learnt.*16 in all.*-2000 at \(3, 4, 5\)"
    ):
        fit(ts.Observed.from_array(array))


@pytest.mark.parametrize(
    ("shape", "ranks"),
    [((40, 35, 30), (3, 3, 2)), ((20, 18, 16, 14), (3,) * 4), ((60, 20, 8), (4, 4, 2))],
)
def test_exact_tucker_data_is_recovered_from_20_observations_for_each_unknown(shape, ranks, rng):
    factors = [rng.normal(size=size) for size in zip(shape, ranks, strict=True)]
    array = ts.Tucker(rng.normal(size=ranks), factors).to_dense()
    unknowns = np.prod(ranks) + sum(r * (n - r) for n, r in zip(shape, ranks, strict=True))
    x = ts.Observed.from_array(array, rng.random(shape) < 20 * unknowns / array.size)
    assert ts.tucker(x, ranks, seed=0).error(array) < 1e-6


def test_completing_a_huge_tensor_follows_its_observations(rng):
    truth = ts.CP(None, [1 + rng.random((40, 1)) for _ in range(8)])
    seen, hidden = (rng.integers(40, size=(8, count)) for count in (5000, 500))
    model = ts.complete(ts.Observed(seen, truth.at(seen)), rank=4, seed=0)
    assert model.error(ts.Observed(hidden, truth.at(hidden), truth.shape)) < 0.01


def test_held_out_days_begin_where_lost_days_do(rng):
    seen = np.repeat(rng.random((50, 40)) < 0.7, 6, axis=1)
    held = held_cells(ts.Observed.from_array(np.ones(seen.shape), seen))
    assert set(held.reshape(50, 40, 6).sum(axis=2).ravel()) == {0, 6}


def test_complete_finds_a_tensor_of_high_order_from_few_cells(rng):
    truth = ts.CP(None, list(rng.normal(size=(5, 15, 3))))
    seen, hidden = (rng.integers(15, size=(5, count)) for count in (6000, 500))
    values = truth.at(seen) + 0.1 * rng.normal(size=6000)
    model = ts.complete(ts.Observed(seen, values), seed=0)
    assert model.error(ts.Observed(hidden, truth.at(hidden), truth.shape)) < 0.1


@pytest.mark.parametrize("seed", [3, 4])
def test_a_fine_tol_grows_no_peak_in_a_hidden_corner(seed):
    def peaks(axis, centres, widths):
        return np.exp(-0.5 * ((axis[:, None] - centres) / np.array(widths)) ** 2)

    rng, emit, excite = (
        np.random.default_rng(seed),
        np.linspace(260, 550, 50),
        np.linspace(240, 450, 25),
    )
    spectra = peaks(emit, [310, 350, 420, 480], [18, 25, 40, 40])
    factors = [rng.random((20, 4)), spectra, peaks(excite, [270, 285, 330, 380], [12, 15, 25, 30])]
    array = (ts.CP(None, factors).to_dense() + rng.normal(0, 0.01, (20, 50, 25))).clip(0)
    shift = emit[:, None] - excite
    seen = np.broadcast_to((shift > 12) & (abs(shift - excite) > 12), array.shape)
    model = ts.cp(ts.Observed.from_array(array, seen), 4, nonnegative=True, tol=1e-5, seed=0)
    assert model.to_dense().max() < 2 * array.max()
