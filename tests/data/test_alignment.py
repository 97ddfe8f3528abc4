"""Labelled parts are lined up by label, or refused; and dense blocks hold each cell once."""

import itertools
import pickle

import numpy as np
import pytest

import tensketch as ts

xarray = pytest.importorskip("xarray")

CUBE = np.einsum("ia,ja,ka->ijk", *(np.random.default_rng(0).random((n, 2)) for n in (4, 6, 5)))
DATA = xarray.DataArray(CUBE, {"day": range(4), "site": list("abcdef"), "gas": np.arange(5) / 2})
SHUFFLED = DATA.isel(site=[2, 0, 1, 5, 3, 4], gas=[4, 3, 2, 1, 0]).transpose("gas", "day", "site")
STRANGE = DATA.assign_coords(site=list("bcdefg"))


def halves(second):
    return [((0, 0, 0), DATA[:2]), ((2, 0, 0), second.isel(day=[2, 3]))]


def sketched(blocks, shape=CUBE.shape):
    sketch = ts.TuckerSketch(shape, 4, seed=0)
    for offset, block in blocks:
        sketch.update(block, offset)
        sketch = pickle.loads(pickle.dumps(sketch))
    return sketch


def appended(second):
    running = ts.IncrementalTucker(rel_error=1e-9)
    for slab in DATA[:2], second.isel(day=2), second.isel(day=[3]):
        running.append(slab)
    return running.recover()


JOINS = {
    "stream": lambda x: ts.tucker(ts.Stream(CUBE.shape, lambda: halves(x)), 2, seed=0),
    "read once": lambda x: ts.tucker(ts.Stream((None, 6, 5), iter(halves(x))), 2),
    "list": lambda x: ts.tucker([DATA[0], *(x.isel(day=d) for d in (1, 2, 3))], 2, seed=0),
    "gaps": lambda x: ts.Observed.from_array([DATA[0], *(x.isel(day=d) for d in (1, 2, 3))]),
    "sketch": lambda x: sketched(halves(x)).recover(2),
    "sketch of a stream": lambda x: sketched(
        [halves(x)[0], (None, ts.Stream(CUBE.shape, halves(x)[1:]))]
    ).recover(2),
    "second pass": lambda x: sketched(halves(DATA)).recover(2, second_pass=x),
    "incremental": appended,
}


@pytest.mark.parametrize("join", JOINS.values(), ids=JOINS)
def test_parts_are_lined_up_or_refused(join):
    np.testing.assert_allclose(join(SHUFFLED).to_dense(), CUBE, atol=1e-7)
    for other in STRANGE, DATA.assign_coords(site=list("aacdef")):
        with pytest.raises((ValueError, TypeError), match=r"label|gaps"):
            join(other)


def test_tiles_are_lined_up_in_the_modes_that_they_do_not_span():
    tiles = [((0, 0, 0), DATA[:2, :3]), ((0, 3, 0), DATA[:2, 3:])]
    later = [((2, 0, 0), DATA[2:, [1, 2, 0]]), ((2, 3, 0), DATA[2:, :2:-1])]
    swapped = [((2, 0, 0), DATA[2:, 3:]), ((2, 3, 0), DATA[2:, :3])]
    for fit in (
        lambda blocks: ts.tucker(ts.Stream(CUBE.shape, lambda: blocks), 2, seed=0),
        lambda blocks: sketched(blocks).recover(2),
    ):
        assert fit(tiles + later).error(CUBE) < 1e-7
        with pytest.raises(ValueError, match="label 'd' in mode 1"):
            fit(tiles + swapped)
    with pytest.raises(ValueError, match="slice 0 of mode 1 is 'a' in one part, but 'd'"):
        sketched(tiles) + sketched(swapped)


def test_merged_sketches_must_agree():
    first, second = halves(DATA)
    assert (sketched([first]) + sketched([second])).recover(2).error(SHUFFLED) < 1e-7
    with pytest.raises(ValueError, match="order the labels of mode 1 differently"):
        sketched([first]) + sketched(halves(DATA[:, ::-1])[1:])
    early, late = (sketched([(None, part[1])], (None, 6, 5)) for part in (first, second))
    with pytest.raises(ValueError, match="slice 0 of mode 0 is '0' in one part, but '2'"):
        early + late


def test_sparse_blocks_take_the_labels_of_the_stream():
    def block(users, value):
        labels = [["x"], users]
        return ts.SparseTensor([[0], [0]], [value], (1, 2), mode_names=["i", "u"], labels=labels)

    blocks = [block(["c", "a"], 1.0), block(["a", "b"], 2.0)]
    stream = ts.Stream((3, 1), lambda: blocks, mode_names=["u", "i"], labels=[list("abc"), ["x"]])
    np.testing.assert_allclose(ts.tucker(stream, 1).to_dense(), [[2], [0], [1]], atol=1e-12)
    with pytest.raises(ValueError, match="label 'b'"):
        ts.tucker(ts.Stream((1, 2), lambda: blocks), 1)


def test_a_model_lines_up_the_blocks_and_lists_that_it_is_given():
    model, backwards = ts.tucker(DATA, 2, seed=0), DATA[:, ::-1]
    stream = ts.Stream(CUBE.shape, lambda: [((0, 0, 0), backwards)])
    for x in stream, list(backwards), list(SHUFFLED.transpose("day", ...)):
        assert model.error(x) < 1e-7
    np.testing.assert_allclose(model.transform(stream, 0), model.transform(DATA, 0), atol=1e-9)
    model = ts.tucker(DATA, 1, seed=0)
    np.testing.assert_allclose(model.surprise(stream, "day"), model.surprise(backwards, "day"))


def test_a_mask_is_lined_up():
    found = ts.Observed.from_array(DATA, SHUFFLED > 0.3)
    np.testing.assert_equal(found.values, CUBE[CUBE > 0.3])
    with pytest.raises(ValueError, match="label 'g'"):
        ts.Observed.from_array(DATA, STRANGE > 0.3)


def test_a_frame_is_filled_by_label():
    model, frame = ts.tucker(DATA[0], 2, seed=0), DATA[0].to_pandas()
    for whole in frame.iloc[::-1], frame.iloc[[4, 1], ::-1].T, frame.reset_index(drop=True):
        filled = model.fill(whole.where(whole > 0.3))
        assert filled.index.equals(whole.index)
        np.testing.assert_allclose(filled, whole)
    with pytest.raises(ValueError, match="does not know: 'g'"):
        model.fill(STRANGE[0].to_pandas())


def test_a_repeated_label_is_used_only_in_place():
    data = DATA.assign_coords(day=[0, 1, 1, 2])
    model = ts.tucker(data, 2, seed=0)
    assert max(model.error(data), model.error(data[[3, 0]])) < 1e-7
    for use, part in itertools.product(
        (model.error, model.fill), (data[1:], data[::-1], data[[2]])
    ):
        with pytest.raises(ValueError, match="have the label '1'"):
            use(part)


@pytest.mark.parametrize(
    ("runs", "fault"),
    [
        ([(0, 2)], "covered 60 of its 120 cells"),
        ([], "covered 0 of"),
        ([(0, 1), (2, 4)], "covered 90 of"),
        ([(0, 3), (2, 4)], r"overlap, as at \(2, 0, 0\)"),
        ([(0, 2), (1, 3)], "overlap"),
    ],
)
def test_dense_blocks_must_hold_each_cell_once(runs, fault):
    blocks, total = [((a, 0, 0), CUBE[a:b]) for a, b in runs], np.zeros(CUBE.shape)
    for a, b in runs:
        total[a:b] += CUBE[a:b]
    for given, use in itertools.product(
        (lambda: blocks, blocks),
        (
            lambda x: ts.tucker(x, 2),
            lambda x: ts.cp(x, 1, loss="poisson"),
            ts.tucker(CUBE, 1).error,
        ),
    ):
        with pytest.raises(ValueError, match=fault):
            use(ts.Stream(CUBE.shape, given))
    if "overlap" in fault:  # a sketch takes parts, so they may leave cells out
        with pytest.raises(ValueError, match=fault):
            ts.TuckerSketch(CUBE.shape, 4).update(ts.Stream(CUBE.shape, blocks))
    model = ts.tucker(ts.Stream(CUBE.shape, lambda: blocks, summed=True), 2, seed=0)
    np.testing.assert_allclose(model.to_dense(), total, atol=1e-7)


@pytest.mark.parametrize("name", ["x.csv", "x.tns"])
def test_like_remembers_the_gaps(name, tmp_path):
    x = ts.Observed.from_array(
        DATA if name == "x.csv" else CUBE, np.indices(CUBE.shape).sum(0) % 3 > 0
    )
    # Neither file says that it has gaps, so that only `like` can.
    listed = x if name == "x.csv" else ts.SparseTensor(x.coords, x.values, x.shape)
    ts.write(path := tmp_path / name, listed)
    columns = {"modes": [0, 1, 2], "value": 3} if name == "x.csv" else {}
    x = ts.read(path, missing=True, **columns)
    ts.cp(x, 1, ridge=1e-3, seed=0).save(tmp_path / "model.npz")
    for like in x, ts.load(tmp_path / "model.npz"):
        np.testing.assert_equal(ts.read(path, like=like).to_dense(), x.to_dense())
        assert isinstance(ts.read(path, like=like, missing=False), ts.SparseTensor)


def labelled_rows(data):
    return [((row, 0, 0), data[row : row + 1]) for row in range(len(data))]


@pytest.mark.parametrize("fit", [ts.tucker, ts.cp, ts.tt])
@pytest.mark.parametrize("is_read_once", [False, True])
def test_a_model_takes_the_labels_of_a_streams_blocks(fit, is_read_once):
    blocks = labelled_rows(DATA)
    model = fit(ts.Stream(DATA.shape, blocks if is_read_once else lambda: blocks), 1, seed=0)
    assert model.mode_names == DATA.dims
    np.testing.assert_equal(model.labels, fit(DATA, 1, seed=0).labels)


def test_blocks_whose_labels_change_between_fits_are_lined_up_anew():
    blocks = labelled_rows(DATA)
    stream = ts.Stream(DATA.shape, lambda: blocks)
    before = ts.tucker(stream, 2, seed=0)
    blocks[2] = blocks[2][0], blocks[2][1][:, ::-1]
    np.testing.assert_allclose(ts.tucker(stream, 2, seed=0).to_dense(), before.to_dense())
    blocks[:] = labelled_rows(DATA[:, ::-1])
    assert ts.tucker(stream, 2, seed=0).labels[1].tolist() == before.labels[1].tolist()[::-1]


def test_series_are_lined_up_by_their_index():
    rows = [DATA[n, :, 0].to_series().rename(index=str) for n in range(len(DATA))]
    model = ts.tucker(rows, 2, seed=0)
    turned = ts.tucker([rows[0], *(row[::-1] for row in rows[1:])], 2, seed=0)
    np.testing.assert_allclose(turned.to_dense(), model.to_dense())
    np.testing.assert_allclose(model.transform(rows[1][::-1], 0), model.transform(rows[1], 0))


def test_every_pass_of_a_fit_keeps_the_order_of_the_first():
    passes = []

    def blocks():
        passes.append(None)
        return labelled_rows(DATA if len(passes) == 1 else DATA[:, ::-1])

    model = ts.tucker(ts.Stream(DATA.shape, blocks, memory=1), 2, method="hooi", seed=0)
    assert len(passes) > 2
    assert model.labels[1].tolist() == ts.tucker(DATA, 1).labels[1].tolist()
    assert model.report.error == pytest.approx(model.error(DATA.values))
