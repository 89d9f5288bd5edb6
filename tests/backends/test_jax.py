"""Fits under jit, vmap, grad and jvp; compilation; several devices; lowering for CUDA."""

import contextlib
import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse

import ordination_xp as ox
from ordination_xp.core.weighting import chi_square_residuals
from ordination_xp_backends import jax_jit as jax_compiling
from ordination_xp_backends import load_backend
from tests.support import assert_close, survey

pytestmark = [pytest.mark.lowest, pytest.mark.filterwarnings("ignore:The best number of axes")]
Y, ENV, TRAITS = survey(sites=10, species=14)
X = survey(1, sites=10, species=12)[0]


def weighted_sum(values):
    return jnp.sum(values * jnp.cos(jnp.arange(values.size)).reshape(values.shape))


def check_gradient(function, tables, directions=None):
    """Hold reverse mode against central differences of the NumPy fit, table by table."""
    gradients = jax.jit(jax.grad(lambda *t: weighted_sum(function(*t)), range(len(tables))))(
        *tables
    )
    rng = np.random.default_rng(0)
    for i, gradient in enumerate(gradients):
        assert np.isfinite(gradient).all()
        direction = directions[i] if directions else tables[i] * rng.normal(size=tables[i].shape)
        ends = [
            weighted_sum(function(*tables[:i], tables[i] + step * direction, *tables[i + 1 :]))
            for step in (1e-6, -1e-6)
        ]
        assert float((gradient * direction).sum()) == pytest.approx(
            float(ends[0] - ends[1]) / 2e-6, rel=1e-5, abs=1e-7
        )


def outputs(fit, *kinds):
    return jnp.concat(
        [fit.eigenvalues[:2], *(fit.scores(kind, "symmetric")[:, :2].ravel() for kind in kinds)]
    )


FUNCTIONS = {
    "ca": (lambda y: outputs(ox.ca(y), "sites", "species"), [Y]),
    "cca": (
        lambda y, e: outputs(ox.cca(y, e[:, 1:], covariates=e[:, :1]), "sites", "env"),
        [Y, ENV],
    ),
    "dc_ca": (lambda y, e, t: outputs(ox.dc_ca(y, e, t), "species", "sites_lc"), [Y, ENV, TRAITS]),
    "dc_ca prediction": (
        lambda y, e, t, new: ox.dc_ca(y, e, t).predict(new),
        [Y, ENV, TRAITS, ENV[:3]],
    ),
    "symmetric": (
        lambda y, x: outputs(
            ox.coca(y, x, method="symmetric"), "response_species", "predictor_sites"
        ),
        [Y, X],
    ),
    "coca prediction": (lambda y, x, new: ox.coca(y, x, n_axes=3).predict(new), [Y, X, X[:3]]),
    "coca error": (
        lambda y, x: ox.cross_validate(ox.coca(y, x, n_axes=2), batch_size=4).press,
        [Y, X],
    ),
    "wide coca error": (
        lambda y, x: ox.cross_validate(ox.coca(y, x, n_axes=2)).fit_percent,
        [survey(2, sites=7, species=34)[0], survey(3, sites=7, species=35)[0]],
    ),
    "site weights": (
        lambda w: ox.coca(Y, X, site_weights=w, n_axes=2).eigenvalues,
        [Y.sum(axis=1)],
    ),
    "cca error": (lambda y, e: ox.cross_validate(ox.cca(y, e, n_axes=2)).press, [Y, ENV]),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_gradients_with_respect_to_every_table(name):
    check_gradient(*FUNCTIONS[name])


@pytest.mark.parametrize("name", ["ca", "cca", "dc_ca", "symmetric", "coca prediction"])
def test_vmap_and_jvp(name):
    function, (first, *rest) = FUNCTIONS[name]
    batch = jax.jit(jax.vmap(lambda y: function(y, *rest)))(jnp.stack([first, first + 1]))
    assert_close(batch, [function(first, *rest), function(first + 1, *rest)])
    tangent = jax.jit(lambda y: jax.jvp(lambda y: function(y, *rest), (y,), (y**2,))[1])(first)
    assert_close(
        tangent,
        (function(first + 1e-7 * first**2, *rest) - function(first - 1e-7 * first**2, *rest))
        / 2e-7,
        1e-5,
    )


def test_grad_just_works_beside_frames_and_without_jit(aravo):
    env = aravo.env[["Slope", "Snow"]].to_numpy(float)
    gradient = jax.grad(lambda e: ox.dc_ca(aravo.community, e, aravo.traits).eigenvalues[0])(env)
    assert np.abs(gradient).max() > 0
    assert_close(
        1 + (gradient * env).sum(axis=0), np.ones(2)
    )  # the unit of a variable is immaterial


def test_a_fit_is_a_pytree():
    fit = jax.jit(ox.dc_ca)(Y, ENV, TRAITS)
    assert_close(fit.scores("sites"), ox.dc_ca(Y, ENV, TRAITS).scores("sites"))
    assert_close(
        jax.jit(lambda fit: fit.fourth_corner)(pickle.loads(pickle.dumps(fit))), fit.fourth_corner
    )
    assert jax.tree.structure(fit) == jax.tree.structure(ox.dc_ca(jnp.asarray(Y + 1), ENV, TRAITS))
    batched = jax.vmap(ox.ca)(jnp.stack([Y, Y + 1]))
    assert_close(batched.eigenvalues[1], ox.ca(Y + 1).eigenvalues)
    assert_close(batched.explained[1], ox.ca(Y + 1).explained)
    assert "batched" in repr(batched)
    with pytest.raises(ox.InputError, match="inside the vmap"):
        batched.fitted()
    folds = jax.vmap(lambda y: ox.cross_validate(ox.cca(y, ENV)))(jnp.stack([Y, Y + 1]))
    assert_close(folds.fit_percent[1], ox.cross_validate(ox.cca(Y + 1, ENV)).fit_percent)
    assert_close(
        ox.permutation_test(fit, 9, seed=1).null,
        ox.permutation_test(ox.dc_ca(Y, ENV, TRAITS), 9, seed=1).null,
    )
    constant = jnp.asarray(Y)
    assert_close(jax.jit(lambda: ox.ca(constant).eigenvalues)(), ox.ca(Y).eigenvalues)


@pytest.mark.parametrize("name", ["ca", "dc_ca", "symmetric", "coca error"])
def test_gradients_with_duplicated_sites_and_so_deficient_rank(name):
    function, tables = FUNCTIONS[name]
    check_gradient(
        function, [table[np.arange(10) // 2] + 1 if len(table) == 10 else table for table in tables]
    )


@pytest.mark.filterwarnings("ignore:Left out")
def test_gradients_with_collinear_and_balanced_predictors():
    def function(y, e, levels):
        return outputs(
            ox.cca(y, jnp.column_stack([e, e.sum(axis=1), jnp.ones(10), levels])), "sites_lc"
        )

    even = Y / Y.sum(axis=1, keepdims=True)
    check_gradient(function, [even, ENV[:, :2], np.eye(5)[np.arange(10) % 5, 1:]])


def test_gradients_with_equal_eigenvalues_among_the_unused_axes():
    table = np.kron([[5.0, 1], [1, 5]], np.eye(4) + 1) * np.repeat([1, 2], 4)
    assert np.ptp(ox.ca(table).eigenvalues[1:4]) < 1e-14
    check_gradient(lambda y: ox.ca(y).scores("sites")[:, 0] ** 2, [table])
    for method in ("predictive", "symmetric"):
        check_gradient(
            lambda y, x, m=method: ox.coca(y, x, method=m).scores("predictor_sites")[:, 0] ** 2,
            [table, table**2],
        )


def test_traced_empty_rows_get_weight_zero():
    counts = Y.copy()
    counts[2] = counts[:, 5] = 0
    for function in (
        lambda y: ox.dc_ca(y, ENV, TRAITS).eigenvalues,
        lambda y: ox.coca(X, y, n_axes=2).eigenvalues,
    ):
        with pytest.warns(ox.OrdinationWarning, match="Dropped"):
            expected = function(counts)
        assert_close(jax.jit(function)(counts), expected)
        assert np.isfinite(jax.jit(jax.jacobian(function))(counts)).all()
    with pytest.raises(ox.InputError, match="empty rows"):
        ox.permutation_test(jax.jit(ox.cca)(counts, ENV))


def test_a_sparse_table_can_be_traced():
    table = sparse.BCOO.fromdense(Y)
    assert_close(jax.jit(lambda y: ox.cca(y, ENV).explained)(table), ox.cca(Y, ENV).explained)


@contextlib.contextmanager
def compilations():
    names = []

    def listen(event, _, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.clear_event_listeners()


@pytest.mark.parametrize("job", ["test", "coca test", "folds"])
def test_a_job_compiles_once_and_a_second_of_its_shape_not_at_all(job):
    def prepare(seed):
        counts, env, _ = survey(seed, sites=19, species=37)
        fit = (
            ox.cca(counts, env, backend="jax")
            if job == "test"
            else ox.coca(counts, counts**2, n_axes=2, backend="jax")
        )
        if job == "folds":
            return lambda: ox.cross_validate(fit, batch_size=7)
        return lambda: ox.permutation_test(
            fit, 100 + seed, by="axis", n_axes=2, seed=seed, batch_size=30
        )

    counts = []
    for run in (prepare(1), prepare(2)):
        with compilations() as names:
            run()
        counts.append(names)
    n_kernels = 2 if job == "coca test" else 1  # a later axis must pass two tests
    assert (counts[0].count("jit(_apply)"), counts[1]) == (n_kernels, [])


def test_many_batched_decompositions_at_once_return():
    """With one for each core under way, jaxlib's own batched call would wait for ever."""
    counts, env, _ = survey(sites=60, species=30, variables=12)
    fits = ox.cca(counts, env, backend="jax"), ox.cca(counts, env)
    assert_close(
        *(ox.permutation_test(fit, 6000, by="axis", n_axes=3, seed=1).null for fit in fits)
    )


def test_several_devices_share_a_job():
    first, second = jax.devices("cpu")[:2]
    fit, plain = ox.coca(Y, X, n_axes=2, backend="jax", device="cpu:1"), ox.coca(Y, X, n_axes=2)
    assert (fit.device, fit.scores("response_sites").device) == (second, second)
    used, adapter = set(), load_backend("jax")

    def watched(array):
        used.update(array.devices())
        return np.asarray(array)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(adapter, "to_numpy", watched)
        test = ox.permutation_test(fit, 200, seed=1, devices="all")
    assert used == {first, second}
    assert_close(test.null, ox.permutation_test(plain, 200, seed=1).null)
    assert_close(
        ox.cross_validate(fit, devices=[0, 1], batch_size=3).press, ox.cross_validate(plain).press
    )


def test_without_x64_jax_computes_in_float32_and_its_setting_is_left_alone():
    with jax.enable_x64(False):
        fit = ox.cca(Y, ENV, backend="jax")
        test = ox.permutation_test(fit, 99, seed=1, batch_size=20)
        assert not jax.config.jax_enable_x64
        with pytest.raises(ox.BackendError, match="jax_enable_x64"):
            ox.ca(Y, backend="jax", dtype="float64")
    assert (fit.eigenvalues.dtype, test.null.dtype) == (np.float32, np.float32)
    assert_close(test.null, ox.permutation_test(ox.cca(Y, ENV), 99, seed=1).null, 1e-5)


def test_every_kernel_lowers_for_cuda_at_full_precision_with_no_callback(monkeypatch):
    adapter, lowered, jit = load_backend("jax"), {}, jax.jit

    def exporting(function, **options):
        jitted = jit(function, **options)

        def call(arrays, *constants):
            if not any(isinstance(array, jax.core.Tracer) for array in arrays):
                text = jax.export.export(jitted, platforms=["cuda"])(
                    arrays, *constants
                ).mlir_module()
                lowered.setdefault(function.__name__, []).append(text)
            return jitted(arrays, *constants)

        return call

    monkeypatch.setattr(adapter, "sets_up_on_host", lambda device: False)  # as on a GPU
    monkeypatch.setattr(adapter, "compile", jax_compiling.compile_function.__wrapped__)
    monkeypatch.setattr(jax_compiling.jax, "jit", exporting)
    counts, env, traits = (table.astype(np.float32) for table in survey(sites=34, species=36))
    where, few = {"backend": "jax"}, {"permutations": 5, "seed": 1}
    cca, coca = ox.cca(counts, env, **where), ox.coca(counts, counts**2, n_axes=2, **where)
    test = ox.permutation_test(
        cca, by="axis", n_axes=1, design=ox.Design(blocks=np.arange(34) % 2), **few
    )
    ox.permutation_test(cca, by="species", **few)
    ox.permutation_test(ox.dc_ca(counts, env, traits, **where), level="species", **few)
    ox.permutation_test(coca, n_axes=1, **few)
    ox.permutation_test(coca, n_axes=1, scheme="weighted", **few)
    for fit in (cca, coca, ox.wa(counts, env, **where)):
        ox.cross_validate(fit, folds=2)

    assert len(lowered["_apply"]) >= 7
    assert {"_draw", "_projected", "_components", "constrain", "__call__"} <= set(lowered)
    for text in (text for texts in lowered.values() for text in texts):
        targets = re.findall(r"custom_call @\"?([\w.]+)", text)
        assert [name for name in targets if "callback" in name or "lapack" in name] == []
        assert all(
            "HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line
        )
    for text in lowered["_apply"]:
        # A loop that counts to a constant is launched without waiting for the device.
        for condition in re.findall(r"(?s)\bcond \{(.*?)\} do \{", text):
            steps = re.findall(r"stablehlo\.(?!constant)(\w+)", condition)
            assert steps == ["compare", "return"]
            assert re.search(r"LT, %\w+, %c", condition), condition
    expected = ox.permutation_test(
        ox.cca(counts, env), by="axis", n_axes=1, design=ox.Design(blocks=np.arange(34) % 2), **few
    )
    assert_close(test.null, expected.null, 1e-4)


def test_the_gradients_products_are_at_full_precision_too():
    text = (
        jax.jit(jax.grad(lambda y: ox.cca(y, ENV).scores("sites")[0, 0]))
        .lower(Y.astype(np.float32))
        .as_text()
    )
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


def test_weighting_makes_no_second_table():
    table = jnp.asarray(Y)
    kept = chi_square_residuals(table).table.values
    assert kept.unsafe_buffer_pointer() == table.unsafe_buffer_pointer()


def test_a_sparse_product_holds_only_some_rows_at_a_time():
    table = sparse.BCOO.fromdense(
        jnp.asarray(np.random.default_rng(0).poisson(0.7, (400, 500)) * 1.0)
    )
    rows, product = jnp.ones((1001, 400)).cumsum(axis=0), jax.jit(load_backend("jax").product)
    needed = product.lower(rows, table).compile().memory_analysis().temp_size_in_bytes
    assert needed < 8 * len(rows) * table.nse / 4
    assert_close(product(rows, table), rows @ table.todense())


def test_under_vmap_no_batch_of_matrices_reaches_lapack():
    """Several batched calls at once can wait for each other for ever."""

    def loss(table):
        wide = jax.numpy.tile(table, 3)
        fits = (
            ox.pcoa(ox.distances(table, "euclidean")),
            ox.cca(table, table[:, :2] ** 2),
            ox.coca(wide, wide**2, n_axes=1),
            ox.duality_diagram(table, None, table.T @ table / 1000),
        )
        return sum(fit.eigenvalues[0] + fit.scores(fit.kinds[0])[0, 0] ** 2 for fit in fits)

    tables = jax.numpy.asarray(np.stack([survey(seed)[0] for seed in range(3)]), float)
    step = jax.jit(jax.vmap(jax.value_and_grad(loss)))
    calls = [line for line in step.lower(tables).as_text().splitlines() if "@lapack_" in line]
    for routine in ("syevd", "getrf", "geqrf", "potrf"):
        assert any(routine in line for line in calls), routine
    assert all('num_batch_dims = "0"' in line for line in calls)
    assert np.allclose(step(tables)[0], [loss(np.asarray(table)) for table in tables], rtol=1e-4)
