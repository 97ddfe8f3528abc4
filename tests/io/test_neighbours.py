import matplotlib
import numpy as np
import pytest
import pyttb
import scipy.sparse
import sparse
import teneva
import tensorly
import xarray

import tensketch as ts
from plain import assert_close, random_sparse, run_python
from tensketch._cli import main


@pytest.fixture
def x(rng):
    return random_sparse(rng, (7, 8, 9), 200)


def assert_accepted(given, x):
    matrix = np.arange(16.0).reshape(2, 8)
    assert ts.tucker(given, 3, seed=0).error(x) == pytest.approx(
        ts.tucker(given, 3, seed=0).report.error
    )
    assert_close(np.asarray(ts.ttm(given, matrix, 1)), ts.ttm(x.to_dense(), matrix, 1))


def test_scipy_arrays_of_any_order(x):
    pytest.importorskip("scipy", "1.15")  # the first to have more than two axes
    assert_accepted(scipy.sparse.coo_array((x.values, tuple(x.coords)), x.shape), x)


def test_tensors_of_other_libraries(x):
    dense, entries = x.to_dense(), sparse.COO(x.coords, x.values, x.shape)
    for given in (
        entries,
        entries.asformat("gcxs"),
        pyttb.tensor(dense),
        pyttb.sptensor(x.coords.T.copy(), x.values[:, None].copy(), x.shape),
        xarray.DataArray(dense),
        xarray.DataArray(entries),
    ):
        assert_accepted(given, x)
    with pytest.raises(ValueError, match="filled with 1"):
        ts.tucker(entries + 1, 2)


@pytest.mark.filterwarnings("ignore:Sparse")
def test_torch_tensors(x):
    torch = pytest.importorskip("torch")
    dense = torch.tensor(x.to_dense(), requires_grad=True)
    for given in (dense, dense.to_sparse(), dense.to_sparse(2)):
        assert_accepted(given, x)
    assert ts.tucker(dense.bfloat16(), 2).dtype == np.float32
    with pytest.raises(TypeError, match=r"move it with \.cpu"):
        ts.tucker(torch.ones(3, 4, device="meta"), 1)


def test_no_neighbour_is_imported():
    printed = run_python("""
        import sys, numpy as np, tensketch as ts
        ts.tucker(np.ones((3, 4, 5)), 1)
        others = "torch sparse pyttb xarray tensorly dask pandas pyarrow matplotlib mpi4py pyfftw"
        print([name for name in others.split() if name in sys.modules])
    """)
    assert printed == "[]\n"


def test_models_go_there_and_back(x):
    for model in (ts.tucker(x, 3), ts.tucker(x, 3, modes=[0, 2]), ts.cp(x, 3), ts.tt(x, 3)):
        theirs = model.to_tensorly()
        assert_close(theirs.to_tensor(), model.to_dense())
        assert_close(ts.from_tensorly(theirs).to_dense(), model.to_dense())
        if not isinstance(model, ts.TensorTrain):
            assert_close(model.to_pyttb().full().data, model.to_dense())
            assert_close(ts.from_pyttb(model.to_pyttb()).to_dense(), model.to_dense())
    assert_close(tensorly.tt_to_tensor(model.cores), model.to_dense())
    assert_close(teneva.full(model.cores), model.to_dense())
    with pytest.raises(TypeError, match="expected a ttensor or a ktensor"):
        ts.from_pyttb(x)


def test_files_that_pyttb_writes_and_reads(x, tmp_path):
    path = str(tmp_path / "x.tns")
    for theirs in (pyttb.tensor(x.to_dense()), ts.cp(x, 2).to_pyttb()):
        pyttb.export_data(theirs, path)
        assert_close(np.asarray(ts.read(path)), theirs.full().data)
    ts.write(path, x, format="sptensor", overwrite=True)
    assert_close(pyttb.import_data(path).full().data, x.to_dense())


@pytest.mark.parametrize("fit", [ts.tucker, ts.cp, ts.tt])
def test_error_against_rank_from_one_run(fit):
    x = ts.datasets.flights()
    model = fit(x, 6, seed=0)
    errors = model.error_by_rank()
    assert list(errors) == [1, 2, 3, 4, 5, 6]
    assert errors[6] == model.report.error
    assert list(errors.values()) == sorted(errors.values(), reverse=True)
    assert 0.995 < errors[3] / fit(x, 3, seed=0).report.error < 1.05


@pytest.mark.parametrize("kind", ["tucker", "cp", "tt", "tree"])
def test_plots(kind, tmp_path):
    matplotlib.use("agg")
    x = ts.datasets.flights()
    structure = ["balanced"] * (kind == "tree")
    model = getattr(ts, kind)(x, *structure, 3, seed=0, tol=1e-6)
    figure = model.plot(components=2, labels=3)
    titles = [axes.get_title() for axes in figure.get_axes()]
    assert titles[:4] == [
        "Spectra",
        "Error against rank",
        "Convergence",
        f"{x.mode_names[0]}, component 1",
    ]
    assert {label.get_text() for label in figure.get_axes()[3].get_yticklabels()} < set(x.labels[0])
    matplotlib.pyplot.close(figure)
    model.save(tmp_path / "m.npz")
    assert (
        main(["plot", str(tmp_path / "m.npz"), "-o", str(tmp_path / "m.png"), "--components", "1"])
        == 0
    )
    assert (tmp_path / "m.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("fit", [ts.tucker, ts.cp, ts.tt])
def test_labels_that_the_model_lacks_are_refused(fit):
    x, other = (
        ts.SparseTensor([[0, 1], [0, 1]], [1.0, 2.0], labels=[names, ["a", "b"]])
        for names in (["ann", "bo"], ["bo", "zed"])
    )
    model, message = fit(x, 1, seed=0), "the model does not know: 'zed' in mode 0"
    with pytest.raises(ValueError, match=message):
        model.error(other)
    with pytest.raises(ValueError, match=message):
        fit(other, init=model)
    if fit is not ts.tt:
        with pytest.raises(ValueError, match=message):
            model.transform(other, 1)
        np.testing.assert_allclose(model.transform(other, 0), model.transform(x, 0))


def test_frames_and_generators_are_pointed_to_their_classes():
    with pytest.raises(TypeError, match="from_frame"):
        ts.tucker(pytest.importorskip("pandas").DataFrame({"a": [0, 1], "b": [1, 2]}), 1)
    with pytest.raises(TypeError, match="Stream"):
        ts.tucker(iter([((0, 0), np.ones((2, 2)))]), 1)
