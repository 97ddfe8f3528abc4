import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from tensketch.compat.sklearn import CPTransformer, TensorSketchFeatures, TuckerTransformer

KINDS = [CPTransformer, TuckerTransformer, TensorSketchFeatures]


@pytest.fixture
def samples(rng):
    amounts = rng.normal(size=(60, 2))
    return np.einsum("ir,jr,kr->ijk", amounts, *rng.normal(size=(2, 7, 2))), amounts[:, 0] > 0


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", KINDS)
def test_the_checks_of_estimators_pass(kind):
    check_estimator(kind())


@pytest.mark.parametrize("kind", KINDS)
def test_a_pipeline_is_cross_validated(kind, samples):
    pipeline = make_pipeline(kind(random_state=0), StandardScaler(), LogisticRegression())
    assert cross_val_score(pipeline, *samples, cv=3).mean() > 0.85


@pytest.mark.parametrize("kind", KINDS[:2])
def test_features_rebuild_new_samples_and_their_gaps(kind, samples, rng):
    x = samples[0]
    fitted = kind(random_state=0).fit(x[:40])
    later = np.ma.masked_where(rng.random(x[40:].shape) < 0.3, x[40:])
    np.testing.assert_allclose(fitted.inverse_transform(fitted.transform(later)), x[40:], atol=1e-3)
    with pytest.raises(ValueError, match="shape"):
        fitted.transform(x[:, :, 1:])


@pytest.mark.parametrize("degree", [1, 2])
def test_sketched_features_keep_inner_products(degree, rng):
    x = rng.random((5, 9, 8))
    features = TensorSketchFeatures(8192, degree=degree, random_state=0).fit_transform(x)
    exact = np.einsum("aij,bij->ab", x, x) ** degree
    np.testing.assert_allclose(features @ features.T, exact, rtol=0.15)


@pytest.mark.parametrize("options", [{}, {"ridge": 1e-3}, {"nonnegative": True}])
def test_features_are_the_models_own_rows(options, rng):
    x, new = rng.random((12, 5, 4)), rng.normal(size=(6, 5, 4))
    fitted = CPTransformer(3, random_state=0, **options).fit(x)
    rows = fitted.model_.transform(new, 0) * fitted.model_.weights
    np.testing.assert_allclose(fitted.transform(new), rows, atol=1e-9)
    new[2, 1, 1] = np.inf
    with pytest.raises(ValueError, match="infinity"):
        fitted.transform(new)
