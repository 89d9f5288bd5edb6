"""The scikit-learn estimators."""

import numpy as np
import pytest
from scipy import sparse

import ordination_xp as ox
from tests.support import assert_close

pytest.importorskip("sklearn")
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold, LeaveOneOut, cross_val_predict
from sklearn.pipeline import make_pipeline

from ordination_xp.sklearn import CA, CCA, WAPLS, CoCA


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning", "ignore:y has whole")
@pytest.mark.parametrize("estimator", [CA(), CCA(), CoCA(), WAPLS()], ids=repr)
def test_scikit_learns_own_checks(estimator):
    # Imported here, since that of scikit-learn 1.6 fails beside SciPy 1.14.
    from sklearn.utils.estimator_checks import check_estimator

    excused = {"check_regressor_multioutput": "its y has negative abundances"}
    excused = excused if isinstance(estimator, CoCA) else {}
    results = check_estimator(estimator, expected_failed_checks=excused, on_fail=None)
    assert len(results) > 40
    assert {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"} == {}


def test_they_give_the_librarys_numbers_and_keep_names(dune, river):
    y, env = dune.community, dune.env[["A1", "use"]]
    for estimator, fit in ((CA(), ox.ca(y)), (CCA(), ox.cca(y, env))):
        scores = estimator.set_output(transform="pandas").fit_transform(y, env)
        assert_close(scores, fit.scores("sites", n_axes=2))
        assert scores.index.equals(y.index)
        assert list(estimator.feature_names_in_) == list(y)
    assert list(scores) == ["cca0", "cca1"]
    estimator = CoCA().fit(river.mayflies, river.caddisflies)
    fit = ox.coca(river.caddisflies, river.mayflies, n_axes=2)
    assert_close(estimator.predict(river.mayflies), fit.predict(river.mayflies))
    assert_close(estimator.score(river.mayflies, river.caddisflies), fit.explained_response.sum())


@pytest.mark.filterwarnings("ignore:The best number of axes")
def test_species_absent_from_a_fold_are_left_out(dune):
    y, moisture = dune.community, dune.env["moisture"]
    assert ((y > 0).sum() == 1).any()
    theirs = cross_val_predict(WAPLS(), y, moisture, cv=LeaveOneOut())
    ours = ox.cross_validate(ox.wa_pls(y, moisture, n_axes=2)).predictions(2)
    assert_close(theirs, ours.iloc[:, 0])


def test_a_search_over_a_pipeline(dune, river):
    folds = KFold(4, shuffle=True, random_state=1)
    model = make_pipeline(CCA(), LogisticRegression(C=100))
    search = GridSearchCV(model, {"cca__ridge": [0, 1]}, cv=folds, error_score="raise")
    is_wet = dune.env["moisture"] > 2
    assert search.fit(dune.community, is_wet).best_score_ > max(is_wet.mean(), 1 - is_wet.mean())
    search = GridSearchCV(CoCA(), {"n_components": [1, 2, 30]}, cv=folds, error_score="raise")
    scores = search.fit(river.mayflies, river.caddisflies).cv_results_["mean_test_score"]
    assert np.isfinite(scores).all()
    assert search.best_params_["n_components"] < 30


def test_whole_numbers_are_classes_with_a_warning_and_gaps_are_refused(aravo):
    counts, snow = aravo.community, aravo.env["Snow"].astype(int)
    with pytest.warns(ox.OrdinationWarning, match="taken for classes"):
        classes = CCA(9).fit(counts, snow)
    assert_close(classes.components_, CCA(9).fit(counts, snow.astype("category")).components_)
    assert len(CCA().fit(counts, snow.astype(float)).components_) == 1
    with pytest.raises(ox.InputError, match="missing"):
        CCA().fit(counts, aravo.env["Form"].where(np.arange(75) > 5))


def test_a_response_may_be_sparse(aravo):
    x, y = np.hsplit(aravo.community.to_numpy() + np.eye(75, 82), 2)
    thin = sparse.csr_array(y)
    assert_close(CoCA().fit(x, thin).score(x, thin), CoCA().fit(x, y).score(x, y))
