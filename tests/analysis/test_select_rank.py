import json
import pickle
import warnings

import matplotlib
import numpy as np
import pandas
import pytest
import xarray

import tensketch as ts
from tensketch._analysis import held_out, select_rank, study_fits
from tensketch._analysis.held_out import GROUPS, folds_of
from tensketch._analysis.rank_rule import Evidence, suggest
from tensketch._cli import main
from tensketch._runtime.random import Random
from tensketch._sources.adapt import Prepared

QUICK = {"restarts": 2, "seed": 0}


def planted(rng, shape=(14, 12, 10), rank=2, noise=0.1, draw="standard_normal"):
    x = ts.CP(None, [getattr(rng, draw)((side, rank)) for side in shape]).to_dense()
    return x + noise * np.sqrt(np.mean(x**2)) * rng.standard_normal(shape)


def block_counts(rng, side=120, rank=3):
    factors = [np.kron(np.eye(rank + 2, rank), np.ones((side // 5, 1))) + 0.002 for _ in range(3)]
    counts = rng.poisson(0.4 * np.einsum("ir,jr,kr->ijk", *factors))
    return ts.SparseTensor(np.nonzero(counts), counts[counts > 0], counts.shape)


@pytest.fixture(scope="module")
def data():
    x = planted(np.random.default_rng(0), (20, 16, 12), draw="random", noise=0.02)
    return xarray.DataArray(x, dims=["a", "b", "<c>"], coords={"a": np.arange(100, 120)})


@pytest.fixture(scope="module")
def study(data):
    return ts.select_rank(data, range(1, 5), **QUICK, threads=1)


def assert_same(one, other):
    assert (one.rank, one.reason, one.seed) == (other.rank, other.reason, other.seed)
    np.testing.assert_equal(one.table.tolist(), other.table.tolist())
    for rank, model in one.models.items():
        np.testing.assert_equal(tuple(model), tuple(other.models[rank]))
        np.testing.assert_equal(model.labels, other.models[rank].labels)


def test_the_table_is_true_of_the_models(data, study):
    assert (study.rank, study.best) == (2, study.models[2])
    assert study.best.mode_names == ("a", "b", "<c>")
    for row in pandas.DataFrame(study.table).itertuples():
        model = study.models[row.rank]
        assert row.error == pytest.approx(model.error(data))
        assert row.core_consistency == pytest.approx(model.core_consistency(data))
    assert study.table.held_out_error[1] == pytest.approx(0.02, rel=0.1)
    assert study.table.agreement[1] > 0.95


@pytest.mark.parametrize("share", [1.0, 0.4])
@pytest.mark.parametrize("rank", [1, 4])
def test_the_planted_rank_is_suggested(rng, rank, share):
    x = planted(rng, (20, 18, 16), rank, noise=0.3)
    x = x if share == 1 else ts.Observed.from_array(x, rng.random(x.shape) < share)
    assert ts.select_rank(x, range(1, 7), **QUICK).rank == rank


@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_exact_data_at_any_scale(rng, scale):
    assert ts.select_rank(scale * planted(rng, noise=0), range(1, 5), **QUICK).rank == 2


@pytest.mark.parametrize("loss", ["squares", "poisson"])
def test_sparse_counts(rng, loss):
    found = ts.select_rank(block_counts(rng), range(2, 5), loss=loss, **QUICK)
    assert (found.rank, found.best.report.loss) == (3, loss)
    assert ("held_out_deviance" in found.table.dtype.names) == (loss == "poisson")


def test_the_fits_of_counts_with_gaps_share_their_ranks_ridge(rng):
    counts = rng.poisson(3 * ts.CP(None, list(rng.exponential(size=(3, 10, 2)))).to_dense())
    x = ts.Observed.from_array(counts, rng.random(counts.shape) < 0.7)
    found = ts.select_rank(x, [1, 2, 3], loss="poisson", held_out=0.5, **QUICK)
    assert found.rank == 2
    assert found.best.report.ridge == found.table.ridge[1]
    assert found.best.report.held_out_error is None  # so it did not choose one of its own


@pytest.mark.parametrize("draw", ["standard_normal", "random", "sparse"])
def test_noise_has_no_structure(rng, draw):
    if draw == "sparse":
        x = ts.SparseTensor(rng.integers(0, 60, (3, 5000)), np.ones(5000))
    else:
        x = getattr(rng, draw)((16, 15, 14))
    found = ts.select_rank(x, range(1, 4), **QUICK)
    assert found.rank is None
    assert "no structure" in found.reason


def test_held_out_zeros_are_scored(rng, monkeypatch):
    x, model = block_counts(rng, side=30), ts.CP(None, list(rng.random((3, 30, 2))))
    source = Prepared(x).source()
    listed = folds_of(x, source, 0.1, Random(0), ts.losses.Poisson())[0]
    assert listed.train.nnz + listed.test.nnz == np.prod(source.extents)

    monkeypatch.setattr(held_out, "_FEW_CELLS", 0)
    fold = folds_of(x, source, 0.1, Random(0), ts.losses.Poisson())[0]
    assert fold.train.nnz + fold.test.nnz == x.nnz
    dense, rates = x.to_dense() / fold.unit, model.to_dense() / fold.unit / (1 - fold.zero_share)
    weights = np.where(dense == 0, fold.zero_share, 0.0)
    weights[tuple(fold.test.coords)] = 1
    deviances = 2 * (dense * np.log(np.maximum(dense, 1e-300) / rates) - dense + rates)
    squares, deviance = fold.losses_of(model, ts.losses.Poisson())
    assert squares.sum() == pytest.approx(np.sum(weights * (dense - rates) ** 2))
    assert deviance.sum() == pytest.approx(np.sum(weights * deviances), rel=1e-4)


def evidence(training, held, agreement, consistency):
    scatter = 1 + 1e-3 * np.random.default_rng(0).standard_normal((len(held) + 1, GROUPS))
    losses = np.square([1.0, *held])[:, None] * scatter
    tests = np.array(agreement), np.array(consistency)
    return Evidence(np.arange(1, len(held) + 1), np.square(training), losses[1:], losses[0], *tests)


def test_the_rule():
    flaws = [0.6, 0.36, 0.025, 0.022, 0.019]
    assert suggest(evidence(flaws, flaws, [1, 1, 1, 1, 0.6], [100, 100, 100, -50, -90])).rank == 3
    turning = [0.8, 0.6, 0.3, 0.299, 0.298], [0.8, 0.6, 0.3, 0.301, 0.302]
    assert suggest(evidence(*turning, [1] * 5, [100] * 5)).rank == 3
    assert "with care" in suggest(evidence(*turning, [1] * 5, [100, 100, 0, 0, 0])).reason
    gradual = [0.9, 0.8, 0.7, 0.6, 0.5]
    assert "try higher" in suggest(evidence(gradual, gradual, [1] * 5, [100] * 5)).reason
    rank, reason = suggest(evidence(gradual, gradual, [1, 1, 0.7, 0.6, 0.5], [100] * 5))
    assert rank is None
    assert "does not decide" in reason
    assert "between ranks 2 and 5" in reason
    assert "samples=" in reason


def test_an_unstable_component_that_gains_what_noise_would_is_dropped():
    training, held = [0.6, 0.3, 0.07, 0.0697, 0.0697], [0.6, 0.3, 0.13, 0.073, 0.073]
    found = evidence(training, held, [1, 1, 1, 0.8, 0.7], [100, 100, 100, 0, 0])
    assert suggest(found._replace(freedom=0.006)).rank == 3
    assert suggest(found._replace(freedom=0.0006)).rank == 4
    # Under a strong ridge every gain is small, and yet each component predicts better.
    gradual = [0.9, 0.88, 0.86, 0.84, 0.82]
    found = evidence(gradual, gradual, [1, 0.8, 0.7, 0.6, 0.5], [100] * 5)
    assert suggest(found._replace(freedom=0.05)).rank is None


def test_halves_overrule_restarts_and_dead_terms_do_not_count():
    gradual = [0.9, 0.8, 0.7, 0.6, 0.5]
    found = evidence(gradual, gradual, [1] * 5, [100, 100, 0, 0, 0])
    assert suggest(found._replace(halves=np.array([1, 0.9, 0.01, 0.99, 0.02]))).rank == 4
    assert suggest(found._replace(halves=np.array([1, 0.5, 0.01, 0.1, 0.02]))).rank is None
    found = evidence(gradual, gradual, [1] * 5, [100] * 5)
    assert suggest(found._replace(has_dead_terms=np.arange(5) > 2)).rank == 3


def test_a_gross_cell_is_named_and_left_out(rng):
    x = planted(rng)
    x[3, 4, 5] = 100 * x.std()
    with pytest.warns(UserWarning, match=r"cell \(3, 4, 5\)"):
        found = ts.select_rank(x, range(1, 5), **QUICK)
    assert found.rank == 2
    x[3, 4, 5] = np.nan
    assert found.best.report.error == pytest.approx(found.best.error(ts.Observed.from_array(x)))


@pytest.mark.filterwarnings("ignore:1 slice has no")
def test_a_gross_sample_is_named_and_left_out(rng):
    x = planted(rng, (20, 12, 10))
    x[7] += 10 * x.std() * np.outer(rng.normal(size=12), rng.normal(size=10))
    with pytest.warns(UserWarning, match="sample 7"):
        found = ts.select_rank(x, range(1, 5), samples=0, **QUICK)
    assert found.rank == 2
    assert found.table.split_half[1] > 0.95 > 0.8 > found.table.split_half[2]
    with pytest.warns(UserWarning, match="sample 7"):
        assert ts.select_rank(x, range(1, 4), **QUICK).rank == 2


def test_smooth_noise_adds_no_components(rng):
    noise = rng.normal(size=(16, 40, 14)).cumsum(axis=1)
    noise = (noise[:, 10:] - noise[:, :-10]) / 10**0.5
    x = planted(rng, noise.shape, noise=0)
    assert ts.select_rank(x + 0.4 * x.std() * noise, range(1, 5), **QUICK).rank == 2
    assert "no structure" in ts.select_rank(noise, range(1, 4), **QUICK).reason


def test_a_short_mode_and_dead_terms_leave_the_core_consistent(rng):
    factors = [rng.random((side, 4)) for side in (9, 8, 2)]
    for weights in ([1, 1, 1, 1], [1, 1, 1, 0]):
        model = ts.CP(weights, factors)
        assert model.core_consistency(model.to_dense()) == pytest.approx(100)


def test_a_fold_in_a_poor_optimum_is_fitted_again(data, study, monkeypatch):
    seen = set()

    def poor_at_first(x, rank, **options):
        is_poor = isinstance(x.tensor, ts.Observed) and rank == 2 and id(x) not in seen
        seen.add(id(x))
        return ts.cp(x, rank - is_poor, **options)

    monkeypatch.setattr(study_fits, "cp", poor_at_first)
    found = ts.select_rank(data, [2], **QUICK)
    assert len(seen) > 1
    assert found.table.held_out_error[0] == pytest.approx(study.table.held_out_error[1], rel=0.01)


def test_any_number_of_threads_gives_the_same_study(data, study):
    assert_same(study, ts.select_rank(data, range(1, 5), **QUICK, threads=3))


def test_large_data_and_streams_share_one_source(rng, monkeypatch):
    monkeypatch.setattr(select_rank, "SMALL_NUMBERS", 0)
    monkeypatch.setattr(held_out, "_MOST_CELLS", 1200)
    x = planted(rng)
    for given in (x, ts.Stream(x.shape, lambda: [((0, 0, 0), x[:7]), ((7, 0, 0), x[7:])])):
        found = ts.select_rank(given, [1, 2, 3], **QUICK)
        assert found.rank == 2
        assert found.table.held_out_error[1] == pytest.approx(0.1, rel=0.25)


def test_constraints_reach_every_model(data, study):
    found = ts.select_rank(data, [2], nonnegative=["a"], fixed="b", init=study.best, **QUICK)
    assert found.best.factors[0].min() >= 0
    assert ts.compare(found.best, study.best, modes=["b"]).score == pytest.approx(1)


def test_a_study_resumes(data, study, tmp_path):
    steps = []

    def stop(progress):
        steps.append(progress)
        if len(steps) == 17:
            raise KeyboardInterrupt

    options = {**QUICK, "checkpoint": tmp_path / "c.npz", "progress": stop, "threads": 1}
    with pytest.raises(KeyboardInterrupt):
        ts.select_rank(data, range(1, 5), **options)
    assert_same(study, ts.select_rank(data, range(1, 5), **options | {"seed": None}))
    assert {step.stage for step in steps} == {"fit"}
    unbroken = []
    ts.select_rank(data, range(1, 5), **QUICK, progress=unbroken.append)
    assert len(steps) == len(unbroken) > 17  # so no fit was made twice
    with pytest.raises(ValueError, match="another run: the data"):
        ts.select_rank(2 * data, range(1, 5), **options)


def test_a_study_is_saved_printed_and_drawn(study, tmp_path):
    study.save(tmp_path / "s.npz")
    assert_same(study, ts.load(tmp_path / "s.npz"))
    assert_same(study, pickle.loads(pickle.dumps(study)))
    lines = str(study).splitlines()
    assert "held-out error" in lines[0]
    assert [line.endswith("<-") for line in lines[1:5]] == [False, True, False, False]
    assert study._repr_html_().count("<tr") == 5
    matplotlib.use("agg")
    figure = study.plot()
    np.testing.assert_array_equal(figure.axes[0].lines[1].get_ydata(), study.table.held_out_error)
    matplotlib.pyplot.close(figure)


def test_bad_requests_are_named(rng):
    x = planted(rng, (4, 4, 4))
    for error, message, arguments, keywords in [
        (ValueError, "ranks is empty", (x, range(3, 3)), {}),
        (TypeError, "range", (x, 5), {}),
        (ValueError, "a rank must be at least 1", (x, range(3)), {}),
        (ValueError, "64 observations.*cannot determine rank 6.*up to 5", (x, [6, 7]), {}),
        (ValueError, "held_out", (x,), {"held_out": 1}),
        (ValueError, "loss", (x,), {"loss": "cubes"}),
        (ValueError, "all zeros", (0 * x,), {}),
        (ValueError, "only once", (ts.Stream(x.shape, iter([((0, 0, 0), x)])),), {}),
    ]:
        with pytest.raises(error, match=message):
            ts.select_rank(*arguments, **keywords)
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always")
        assert list(ts.select_rank(x, [1, 9], **QUICK).models) == [1]
    assert "cannot determine rank 9" in str(given[0].message)


def test_the_command(data, study, tmp_path, capsys):
    np.save(tmp_path / "x.npy", data.values)
    words = ["select-rank", str(tmp_path / "x.npy"), "--ranks", "1-3,4", "--restarts", "2"]
    paths = [str(tmp_path / name) for name in ("s.npz", "m.npz", "p.png")]
    outputs = ["-o", paths[0], "--best", paths[1], "--plot", paths[2]]
    assert main([*words, "--seed", "0", "--json", *outputs]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert [row["error"] for row in facts["table"]] == list(study.table.error)
    assert facts["rank"] == ts.load(paths[0]).rank == ts.load(paths[1]).rank == 2
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    assert main(["plot", paths[0], "-o", str(tmp_path / "p.svg")]) == 0
    assert "Core consistency" in (tmp_path / "p.svg").read_text()
    assert main(["info", paths[0]]) == 0
    assert study.reason.split(":")[0] in capsys.readouterr().out
