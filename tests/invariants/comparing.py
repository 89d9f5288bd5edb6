"""The numbers of any result, by name, and the check that two sets of them are the same."""

import numpy as np
import pandas as pd
import scipy.sparse

import ordination_xp as ox
from tests.support import host


def figures(result):
    """Return every table of a result. A name that starts with "axes" is free in its signs."""
    if isinstance(result, ox.Fit):
        return _of_fit(result)
    if isinstance(result, ox.Bootstrap):
        return {"eigenvalues": host(result.interval())[:1]}
    if isinstance(result, ox.PermutationTest):
        table = result.to_frame().select_dtypes("number")
        # Beside a factor, a species' changes are measured from its first level, whichever that is.
        if len(table.filter(regex=r"^change_.*\.").columns):
            table = table.drop(columns=table.filter(like="change_").columns)
        # In a max test, the level with the larger p-value gives F and its degrees of freedom.
        by_level = ("df", "residual_df", "F") if result.sites is not None else ()
        drawn = [name for name in table if name.startswith(("p", "n_", "adj")) or name in by_level]
        tables = {f"drawn {name}": table[name] for name in drawn}
        tables |= {name: table[name] for name in table.columns.difference(drawn)}
        if isinstance(result, ox.EnvFit):
            tables["axes of variables"] = pd.concat([result.arrows, result.centroids])
        return tables
    if hasattr(result, "to_frame") and not isinstance(result, pd.DataFrame):
        return dict(result.to_frame().select_dtypes("number").items())
    return {"table": result.toarray() if scipy.sparse.issparse(result) else result}


def _of_fit(fit):
    values = host(fit.eigenvalues).astype(float)
    parts = [float(part) for part in vars(fit.inertia).values() if part is not None]
    tables = {"eigenvalues": values[:2], "inertia": np.array(parts)}
    if fit.method == "dispersion":
        return tables | {"distances": fit.distances}  # its scores are only those, centred
    # An axis is defined only if its eigenvalue stands apart from the next.
    if len(values) == 1 or values[1] < 0.95 * values[0] or fit.method == "wa":
        for kind in fit.kinds:
            tables[f"axes of {kind}"] = fit.scores(kind, n_axes=1)
    return tables


def assert_same(actual, expected, name, tolerance, old_labels=None):
    """Compare by label where both sides have the same labels, and otherwise by position."""
    if isinstance(actual, pd.DataFrame | pd.Series):
        actual, expected = pd.DataFrame(actual), pd.DataFrame(expected)
        if name == "axes of env":
            # An interaction has no arrow for a reference level, whichever that is.
            actual, expected = (one[~one.index.str.contains(":")] for one in (actual, expected))
        for axis, wanted in enumerate(expected.axes):
            actual = _in_order(actual, axis, wanted, old_labels or {})
    actual, expected = (np.asarray(pd.DataFrame(one), dtype=float) for one in (actual, expected))
    assert actual.shape == expected.shape, name
    if name.startswith("axes"):
        actual = actual * np.where((actual * expected).sum(axis=0) < 0, -1, 1)
    size = np.abs(expected[np.isfinite(expected)]).max(initial=0)
    np.testing.assert_allclose(actual, expected, 0, tolerance * max(size, 1e-3), err_msg=name)


def _in_order(table, axis, wanted, old_labels):
    own = table.axes[axis]
    if isinstance(own, pd.RangeIndex):  # positions, of a table that came without labels
        return table
    labels = [old_labels.get(label, label) for label in own]
    if set(labels) != set(wanted):
        return table
    return table.take([labels.index(label) for label in wanted], axis=axis)
