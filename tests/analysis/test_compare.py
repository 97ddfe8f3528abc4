import itertools
import json

import numpy as np
import pytest
import xarray

import tensketch as ts
from tensketch._cli import main

SHAPE = (7, 5, 6)


def random_cp(rng, rank, shape=SHAPE):
    return ts.CP(rng.random(rank) + 0.5, [rng.standard_normal((side, rank)) for side in shape])


def pair_score(a, b, r, s, weights=True):
    v, w = a.weights[r], b.weights[s]
    cosines = [f[:, r] @ g[:, s] for f, g in zip(a.factors, b.factors, strict=True)]
    return abs(np.prod(cosines)) * (1 - weights * abs(v - w) / max(v, w))


def plain_consistency(model, dense):
    factors = [model.factors[0] * model.weights, *model.factors[1:]]
    design = np.kron(np.kron(factors[0], factors[1]), factors[2])
    core = np.linalg.lstsq(design, dense.ravel())[0].reshape((model.rank,) * 3)
    ones = np.einsum("ir,jr,kr->ijk", *[np.eye(model.rank)] * 3)
    return 100 * (1 - np.sum((core - ones) ** 2) / model.rank)


@pytest.mark.parametrize("weights", [True, False])
@pytest.mark.parametrize("ranks", [(1, 1), (4, 4), (2, 5), (5, 3)])
def test_the_pairing_is_the_best_of_all(rng, ranks, weights):
    a, b = (random_cp(rng, rank) for rank in ranks)
    count = min(ranks)
    best = max(
        np.mean([pair_score(a, b, r, s, weights) for r, s in zip(ours, theirs, strict=True)])
        for ours in itertools.combinations(range(a.rank), count)
        for theirs in itertools.permutations(range(b.rank), count)
    )
    score, permutation, scores = ts.compare(a, b, weights=weights)
    assert score == pytest.approx(best)
    assert np.count_nonzero(permutation < 0) == np.isnan(scores).sum() == a.rank - count
    for r in np.flatnonzero(permutation >= 0):
        assert scores[r] == pytest.approx(pair_score(a, b, r, permutation[r], weights))


def test_both_agree_with_tlviz(rng):
    from tlviz.factor_tools import factor_match_score
    from tlviz.model_evaluation import core_consistency

    x = random_cp(rng, 3).to_dense() + 0.1 * rng.standard_normal(SHAPE)
    a, b, wide = (random_cp(rng, rank) for rank in (3, 3, 4))
    score, permutation = factor_match_score(tuple(a), tuple(b), return_permutation=True)
    match = ts.compare(a, b)
    assert (match.score, list(match.permutation)) == (pytest.approx(score), list(permutation))
    assert ts.compare(wide, a).score == pytest.approx(factor_match_score(tuple(wide), tuple(a)))
    skipping = factor_match_score(tuple(a), tuple(b), consider_weights=False, skip_mode=1)
    assert ts.compare(a, b, modes=[0, 2]).score == pytest.approx(skipping)
    for model in (ts.cp(x, 3, seed=0), wide, random_cp(rng, 6)):
        # TLViz also counts the part of the diagonal core that a short mode cannot show.
        unseen = 100 * max(model.rank - min(SHAPE), 0) / model.rank
        expected = core_consistency(tuple(model), x) + unseen
        assert model.core_consistency(x) == pytest.approx(expected)


def test_modes_and_slices_are_matched_by_name(rng):
    coords = {"a": list("abcdefg"), "b": np.arange(5), "c": list("uvwxyz")}
    x = xarray.DataArray(random_cp(rng, 2).to_dense(), dims=list(coords), coords=coords)
    turned = x.transpose("c", "a", "b").isel(a=rng.permutation(7))
    one, other = ts.cp(x, 2, seed=0), ts.cp(turned, 2, seed=1)
    assert ts.compare(one, other).score > 0.999
    later = ts.cp(x.assign_coords(b=np.arange(5, 10)), 2, seed=0)
    with pytest.raises(ValueError, match=r"in mode 'b', only one model has '0'.*modes="):
        ts.compare(one, later)
    assert ts.compare(one, later, modes=["a", "c"]).score > 0.999


def test_unlike_models_are_refused(rng):
    with pytest.raises(TypeError, match="b must be a CP model, not Tucker"):
        ts.compare(random_cp(rng, 2), ts.tucker(rng.random(SHAPE), 2))
    with pytest.raises(ValueError, match="mode 1 has length 5 in one model and 4"):
        ts.compare(random_cp(rng, 2), random_cp(rng, 2, (7, 4, 6)))
    with pytest.raises(ValueError, match="shape"):
        random_cp(rng, 2).core_consistency(np.ones((7, 4, 6)))


@pytest.mark.parametrize("scale", [1.0, 1e-150, 1e150])
def test_core_consistency_of_every_form_of_data(rng, scale):
    model = random_cp(rng, 3)
    dense = model.to_dense() + 0.3 * rng.standard_normal(SHAPE)
    dense[2] = 0
    expected, scaled = plain_consistency(model, dense), ts.CP(model.weights * scale, model.factors)
    sparse = ts.SparseTensor(np.nonzero(dense), dense[dense != 0] * scale, SHAPE)
    stream = ts.Stream(SHAPE, lambda: [((0, 0, 0), dense * scale)])
    for x in (dense * scale, sparse, stream, ts.Observed.from_array(dense * scale)):
        assert scaled.core_consistency(x) == pytest.approx(expected)


def test_gaps_take_the_models_values_and_repeats_their_mean(rng):
    model = random_cp(rng, 3)
    dense, is_seen = model.to_dense() + rng.standard_normal(SHAPE), rng.random(SHAPE) < 0.6
    coords, values = np.array(np.nonzero(is_seen)), dense[is_seen]
    twice = ts.Observed(np.hstack([coords, coords]), np.r_[values + 1, values - 1], SHAPE)
    expected = plain_consistency(model, np.where(is_seen, dense, model.to_dense()))
    assert model.core_consistency(twice) == pytest.approx(expected)


def test_the_command(rng, tmp_path, capsys):
    a, b = random_cp(rng, 3), random_cp(rng, 2)
    paths = [str(tmp_path / name) for name in ("a.npz", "b.npz")]
    a.save(paths[0]), b.save(paths[1])
    assert main(["compare", *paths, "--json"]) == 0
    facts, match = json.loads(capsys.readouterr().out), ts.compare(a, b)
    assert (facts["score"], facts["permutation"]) == (match.score, list(match.permutation))
    assert main(["compare", *paths]) == 0
    assert capsys.readouterr().out.count("no partner") == 1


def test_dead_terms_are_no_part_of_a_model(rng):
    live = list(rng.random((3, 9, 2)))
    a, b = (ts.CP([2, 1, 0], [np.c_[f, rng.random(9)] for f in live]) for _ in range(2))
    match = ts.compare(a, b)
    assert match.score == pytest.approx(1)
    assert match.permutation.tolist() == [0, 1, -1]
