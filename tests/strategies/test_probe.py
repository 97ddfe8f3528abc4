"""No default is fooled by its shortcut. `python bench/run.py defaults` has larger cases."""

import numpy as np
import pytest

import tensketch as ts
from tensketch._sources.memory.sparse import SparseSource
from tensketch._sources.memory.tuning import Heavy

FITS = {
    "tucker": ts.tucker,
    "two modes": lambda x, rank, **options: ts.tucker(x, rank, modes=(0, 2), **options),
    "cp": ts.cp,
    "nonnegative": lambda x, rank, **options: ts.cp(x, rank, nonnegative=True, **options),
    "tt": ts.tt,
    "tree": lambda x, rank, **options: ts.tree(x, "balanced", rank, **options),
}


def hidden_block(order, has_signs):
    """Skewed counts, and a block among the rare labels that has 6% of their energy."""
    rng, odds = np.random.default_rng(order), np.arange(1, 301) ** -(0.3 + 0.3 * order)
    events = rng.choice(300, (order, 60_000), p=odds / odds.sum())
    usual = ts.SparseTensor(events, np.ones(60_000))
    values = np.log1p(usual.values)
    cells = 300 + np.indices((round(2000 ** (1 / order)),) * order).reshape(order, -1)
    block = rng.choice([-1, 1] if has_signs else [1], 400)[cells].prod(axis=0)
    block = block * np.sqrt(0.06 * values @ values / len(block))
    return ts.SparseTensor(np.hstack([usual.coords, cells]), np.append(values, block)), cells, block


@pytest.fixture
def small_heavy_parts(monkeypatch):
    monkeypatch.setattr(Heavy, "least_entries", 1000)
    monkeypatch.setattr(Heavy, "least_score", 0.9)


@pytest.mark.usefixtures("small_heavy_parts")
@pytest.mark.parametrize("order", [3, 4])
@pytest.mark.parametrize("kind", FITS)
def test_a_block_among_the_light_entries_is_found(kind, order):
    x, cells, block = hidden_block(order, kind != "nonnegative")
    start, model = (FITS[kind](x, 4, seed=0, max_sweeps=count) for count in (0, None))
    assert np.linalg.norm(start.at(cells)) < 0.1 * np.linalg.norm(block)
    assert np.linalg.norm(model.at(cells) - block) < 0.05 * np.linalg.norm(block)
    assert "sweeps / probe" in [step.name for step in model.report.steps]
    assert (np.diff(model.report.history) < 1e-6).all()


@pytest.mark.parametrize(("order", "side", "count"), [(3, 20, 20_000), (4, 8, 20_000), (3, 8, 200)])
@pytest.mark.parametrize("kind", ["tucker", "cp", "nonnegative", "tt", "tree"])
def test_a_block_of_small_entries_is_found_among_many_large_ones(kind, order, side, count, rng):
    """Each large entry has up to 60% of the block's energy, and most of its slices have some."""
    cells, sides = np.indices((side,) * order).reshape(order, -1), (max(count // 2, 2000),) * order
    block = rng.choice([1] if kind == "nonnegative" else [-1, 1], side)[cells].prod(axis=0)
    large = rng.uniform(0.5, 0.6 if count > 200 else 0.77, count) * np.sqrt(len(block))
    coords = np.hstack([cells, rng.integers(sides[0], size=(order, count))])
    x = ts.SparseTensor(coords, np.append(block, large), sides)
    for seed in range(2):
        assert FITS[kind](x, 1, seed=seed).norm() ** 2 > 0.95 * len(block)


@pytest.mark.usefixtures("small_heavy_parts")
@pytest.mark.parametrize("has_block", [False, True])
def test_a_sample_of_the_slices_decides_whether_tucker_tries_terms(has_block, rng, monkeypatch):
    events = (20_000 ** rng.random((3, 150_000)) ** 1.3).astype(int)
    usual = ts.SparseTensor(events, np.ones(150_000), (20_100,) * 3)
    cells, values = 20_000 + np.indices((30,) * 3).reshape(3, -1), np.log1p(usual.values)
    block = rng.choice([-1, 1], 20_100)[cells].prod(axis=0) * 0.6 * has_block
    x = ts.SparseTensor(np.hstack([usual.coords, cells]), np.append(values, block), usual.shape)
    parts, reweighted = [], SparseSource.reweighted
    monkeypatch.setattr(
        SparseSource, "reweighted", lambda *a: parts.append(reweighted(*a)) or parts[-1]
    )
    for seed in range(3):
        model = ts.tucker(x, 2, seed=seed)
        assert parts.pop().cost.numbers < 4 * x.nnz / 2
        assert ("sweeps / probe" in [step.name for step in model.report.steps]) == has_block
        assert np.abs(model.at(cells) - block).max() < 0.01


@pytest.mark.usefixtures("small_heavy_parts")
@pytest.mark.parametrize("kind", ["tucker", "cp", "tt"])
def test_a_resumed_fit_ends_as_one_that_was_not_stopped(kind, tmp_path):
    x, options = hidden_block(3, True)[0], {"seed": 0, "tol": 1e-5, "max_sweeps": 12}
    whole = FITS[kind](x, 4, checkpoint=tmp_path / "whole", **options)

    def stop(progress):
        if progress.stage == "sweep":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        FITS[kind](x, 4, checkpoint=tmp_path / "part", progress=stop, **options)
    resumed = FITS[kind](x, 4, checkpoint=tmp_path / "part", **options)
    assert resumed.report.history == pytest.approx(whole.report.history, rel=1e-6)


@pytest.mark.filterwarnings("ignore::tensketch.AccuracyWarning")
@pytest.mark.parametrize(
    ("shape", "route"),
    [
        ((64, 64, 64), "Tucker core"),
        ((200, 24, 24), "core to an error"),
        ((24,) * 3, "small search"),
    ],
)
def test_cp_of_a_smooth_field_is_far_better_than_plain_als(shape, route):
    x, y, time = np.ix_(*(np.linspace(0, 1, side) for side in shape))
    plume = np.exp(-((x - 0.2 - time / 2) ** 2 + (y - 0.2 - time / 3) ** 2) / (0.02 + time / 20))
    rank = 14 if route == "core to an error" else 9
    model = ts.cp(plume, rank, seed=0)
    assert model.report.steps[1].name.startswith(route)
    assert model.report.error == pytest.approx(model.error(plume), rel=1e-4)
    assert model.report.error < ts.cp(plume, rank, method="als", seed=0).report.error / 4


@pytest.mark.filterwarnings("ignore::tensketch.AccuracyWarning")
@pytest.mark.parametrize(("side", "dtype"), [(24, np.float64), (100, np.float32)])
def test_the_error_is_true_where_terms_cancel(side, dtype):
    x, y, z = np.ix_(*[np.linspace(0, 1, side)] * 3)
    ramp = (x + y + z + 1e-3 * np.sin(40 * x * y * z)).astype(dtype)  # of border rank 2
    ones, line = np.ones(side), np.linspace(0, 1, side)
    init = ts.CP([1e3, -1e3], [np.c_[ones + 1e-3 * line, ones]] * 3)
    model = ts.cp(ramp, init=init, max_sweeps=1)
    exact = ts.CP(model.weights.astype(float), [f.astype(float) for f in model.factors]).to_dense()
    assert model.weights[0] > 100 * model.norm()
    true = np.linalg.norm(ramp - exact) / np.linalg.norm(ramp.astype(float))
    assert model.report.error == pytest.approx(true, rel=1e-6)


@pytest.mark.parametrize("kind", ["tucker", "cp", "tt"])
def test_a_faint_signal_is_found_in_noise(kind, rng):
    factors = [np.linalg.qr(rng.standard_normal((110, 3)))[0] for _ in range(3)]
    signal = ts.CP([46, 50, 54], factors).to_dense()
    x = signal + rng.standard_normal(signal.shape)
    informed = FITS[kind](x, init=FITS[kind](signal, 3, seed=0), tol=1e-4)
    assert FITS[kind](x, 3, seed=0).norm() ** 2 > 0.98 * informed.norm() ** 2


def test_poisson_cp_finds_a_small_component(rng, monkeypatch):
    from tensketch._strategies.cp import count_fit

    monkeypatch.setattr(count_fit._Tuning, "quick_work", 0)
    sizes, shape = [140_000, 40_000, 13_000, 4000, 1400], (100, 100, 70)
    factors = [rng.dirichlet(np.full(side, 0.3), 5).T for side in shape]
    truth = ts.CP(sizes, factors)
    x = rng.poisson(truth.to_dense())
    for seed in range(5):
        assert ts.compare(truth, ts.cp(x, 5, loss="poisson", seed=seed)).scores.min() > 0.5


def test_the_core_settles_as_its_single_sweeps_do(rng):
    from tensketch import _core

    x = ts.CP(None, list(rng.standard_normal((3, 7, 2)))).to_dense() + rng.normal(0, 0.1, (7,) * 3)
    als, start = _core.SmallAls(x, [False] * 3), (np.ones(2), list(rng.random((3, 7, 2))))
    weights, factors, residual, sweeps = als.settle(*start, 500, 1e-12)
    assert residual == pytest.approx(np.sum((x - ts.CP(weights, factors).to_dense()) ** 2))
    assert als.sweep(weights, factors, 1.0)[2] == pytest.approx(residual, rel=1e-9)
    assert als.settle(*start, 3, 0.0)[3] == 3 < sweeps


@pytest.mark.parametrize("fit", [ts.tucker, ts.tt])
def test_a_block_on_the_light_slices_of_a_noisy_array_is_found(fit, rng):
    x = np.zeros((180, 160, 140), np.float32)
    x[:160, :140, :125] = rng.standard_normal((160, 140, 125), np.float32)
    bases = [np.linalg.qr(rng.standard_normal((side, 4))).Q for side in (20, 20, 15)]
    x[160:, 140:, 125:] = ts.CP(np.full(4, 60.0), bases).to_dense()
    assert all(fit(x, 4, seed=seed).norm() > 0.99 * 120 for seed in range(2))


def test_cp_that_has_settled_on_the_largest_entry_is_still_probed():
    rng, side = np.random.default_rng(0), 50_000
    cells = np.indices((40,) * 3).reshape(3, -1)
    block = rng.choice([-1.0, 1.0], (3, 40))[np.arange(3)[:, None], cells].prod(axis=0)
    coords = np.hstack([cells, rng.integers(side, size=(3, 2000))])
    x = ts.SparseTensor(coords, np.append(block, rng.uniform(75, 150, 2000)), (side,) * 3)
    for seed in range(6):
        assert ts.cp(x, 1, seed=seed).norm() > 0.99 * np.linalg.norm(block)


@pytest.mark.parametrize(("order", "side", "count"), [(3, 40, 400), (4, 20, 500), (3, 80, 1500)])
@pytest.mark.parametrize("rank", [1, 3])
def test_cp_of_a_small_tensor_finds_a_block_among_single_entries(order, side, count, rank, rng):
    """The block has the energy of nine of them, and some of them share their fibres."""
    for seed in range(6):
        x, box = np.zeros((side,) * order), (slice(6),) * order
        x[tuple(rng.integers(side, size=(order, count)))] = rng.choice([-1, 1], count)
        signs = list(rng.choice([-1.0, 1.0], (order, 6, 1)))
        x[box] += (block := ts.CP([3 / 6 ** (order / 2)], signs).to_dense())
        model = ts.cp(ts.SparseTensor(np.nonzero(x), x[x != 0], x.shape), rank, seed=seed)
        assert np.vdot(model[box], block) > 4


@pytest.mark.parametrize(("order", "side"), [(3, 6), (3, 20), (4, 8)])
@pytest.mark.parametrize("rank", [1, 3])
def test_tied_singular_values_do_not_give_a_model_of_zeros(order, side, rank, rng):
    x = np.zeros((side,) * order)
    x[tuple(rng.permutation(side) for _ in range(order))] = 1
    for model in ts.tucker(x, rank, seed=0), ts.tucker(x, side, seed=0).truncate(rank):
        assert model.norm() ** 2 > 0.99 * rank


def test_modes_whose_heaviest_slices_do_not_meet():
    x = np.zeros((5, 5, 5))
    x[0, [1, 2], [1, 2]], x[[1, 2], 0, [3, 4]], x[[3, 4], [3, 4], 0] = 1.0, 1.01, 1.02
    for model in ts.tucker(x, 1, seed=0), ts.tucker(x, 5, seed=0).truncate(1):
        assert model.norm() ** 2 > 0.99
