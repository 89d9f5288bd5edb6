"""The kernels that refit an ordination to a whole batch of bootstrap replicates.

A replicate is a count of how often each site, and perhaps each species, was drawn. Drawing a site
twice is the same as doubling its weight, so all replicates share one table and differ only in their
weights. Vectors are rows here: weights are (batch, 1, length), and axes (batch, axes, length).
"""

from ordination_xp.core.arrays import (
    as_columns,
    epsilon,
    identity,
    ones,
    power,
    rows_without,
    sum_squares,
    unit_rows,
)
from ordination_xp.core.batched import whiten
from ordination_xp.core.projection import Side
from ordination_xp.core.simpls import is_small, simpls
from ordination_xp.core.successive import successive_axes
from ordination_xp.core.table import Table, stacked_product
from ordination_xp.engine.jobs import Kernel
from ordination_xp.fits.pls import Pair
from ordination_xp_backends import Array, backend_of, namespace, static

#: The effort of an iterative method in the single refit, outside any batch, to all the data.
ITERATIONS_OF_SINGLE_REFIT = 16


class Replicates(Kernel):
    """The base of the kernels that refit bootstrap replicates.

    Attributes
    ----------
    reference : array of shape (followed axes, species)
        The fit's own standardised species scores, to align with. Each of these axes gets a singular
        value in every replicate.
    n_axes : int
        How many of those axes also get scores.
    """

    reference: Array
    n_axes: int = static()

    def parts(self, counts: Array, iterations: Array) -> dict[str, Array]:
        """Refit to `counts` (batch, 1, sites and any species), and return the results by name.

        - "values" (batch, followed axes) has the singular values.
        - "overlaps" (batch, followed axes, followed axes) has the cosines between the replicate's
          axes, as rows, and the fit's.
        - Each kind of score, such as "species", is (batch, n_axes, rows), standardised.
        - A kind followed by "?", such as "species?", is 0 for the rows that a replicate lacks.
        """
        raise NotImplementedError

    @property
    def most_axes(self) -> int:
        """The most axes that the tables can have."""
        raise NotImplementedError

    def with_next_axis(self, each_once: Array) -> "Replicates":
        """Return a kernel that follows one more axis, since the fit's last may be too close to it.

        `each_once` (1, 1, sites and any species) holds ones: it is the replicate that is the data.
        """
        xp = namespace(each_once)
        reference = self.reference
        # A copy of the first axis stands in for the new one, until a refit to the data finds it.
        padded = xp.concat([reference, reference[:1]])
        longer = self.replace(reference=padded, n_axes=len(padded))
        parts = longer.parts(each_once, ITERATIONS_OF_SINGLE_REFIT)
        # The first of these kinds that the method has is the one that `reference` holds.
        kinds = "species_lc", "species", "response_species", "response_loadings"
        scores = next(parts[kind] for kind in kinds if kind in parts)
        return self.replace(reference=xp.concat([reference, scores[0, -1:]]))

    def __call__(self, items: Array, iterations: Array) -> Array:
        """Return all parts of each replicate, flattened into one row; `items` are the counts."""
        xp = namespace(items)
        counts = xp.astype(items, self.reference.dtype)[:, None, :]
        parts = self.parts(counts, iterations).values()
        return xp.concat([xp.reshape(part, (items.shape[0], -1)) for part in parts], axis=1)

    def _overlaps(self, axes: Array, species_roots: Array) -> Array:
        """Return the cosines between a replicate's species axes and the fit's, in its weights."""
        return unit_rows(axes) @ unit_rows(self.reference * species_roots).mT


class DiagramReplicates(Replicates):
    """The replicates of a CA, a CCA, an RDA or a dc-CA.

    With orthonormal bases Qₑ of the variables and Qₜ of the traits, each is the singular value
    decomposition of Qₑᵀ S Qₜ, where S is the weighted table. A side without predictors has no Q.

    Attributes
    ----------
    table, rows, columns
        The fit's weighted table, and its two sides: the sites and the species.
    form : str
        For abundances, the site weights: "totals" or "equal". For any other table, what is done to
        its columns: "centred" or "standardised".
    """

    table: Table
    rows: Side
    columns: Side
    form: str = static()
    #: For each side, the indicators (rows, cells) of its interactions of factors, if it has any.
    cells_of_sides: tuple[Array | None, Array | None] = (None, None)

    @property
    def most_axes(self) -> int:
        bases = (side.basis for side in (self.rows, self.columns) if side.basis is not None)
        return int(min(*self.table.shape, *(basis.shape[1] for basis in bases)))

    def _weighted(self, counts: Array) -> tuple[Table, Array, Array]:
        """Return each replicate's table S, and the root weights of its sites and of its species."""
        n_sites = self.table.shape[0]
        site_counts = counts[..., :n_sites]
        if self.form in ("totals", "equal"):
            return self._chi_square_table(site_counts, counts[..., n_sites:])
        return self._centred_table(site_counts)

    def _chi_square_table(
        self, site_counts: Array, species_counts: Array
    ) -> tuple[Table, Array, Array]:
        """Return S = (P − r kᵀ) / √(r kᵀ), √r and √k, with the margins of each replicate."""
        abundances = self.table.values
        if species_counts.shape[2] == 0:  # the species were not resampled
            species_counts = ones(abundances.shape[1], site_counts)
        totals = stacked_product(species_counts, abundances.T)
        if self.form == "totals":
            site_weights = _shares(site_counts * totals)
        else:
            site_weights = _shares(site_counts * _indicator(totals))
        profile_weights = site_weights * power(totals, -1)
        species_weights = species_counts * stacked_product(profile_weights, abundances)
        site_roots = power(site_weights, 0.5)
        species_roots = power(species_weights, 0.5)
        table = Table(
            abundances,
            site_roots * power(totals, -1),
            species_counts * power(species_roots, -1),
            as_columns(site_roots),
            as_columns(species_roots),
        )
        return table, site_roots, species_roots

    def _centred_table(self, site_counts: Array) -> tuple[Table, Array, Array]:
        """Centre, and perhaps standardise, the table anew; return it with its root weights."""
        xp = namespace(site_counts)
        site_roots = power(_shares(site_counts * self.rows.weights), 0.5)
        # The replicate's root weights replace the fit's.
        table = self.table.scaled(site_roots * power(self.rows.weights, -0.5))
        means = table.premultiply(site_roots)
        # Centring subtracts one more outer product. Adding zeros repeats the fit's own factor for
        # each replicate, so that the two can be joined.
        repeated_right = table.right + xp.zeros_like(as_columns(means))
        table = table.replace(
            left=xp.concat([table.left, as_columns(site_roots)], axis=2),
            right=xp.concat([repeated_right, as_columns(means)], axis=2),
        )
        if self.form == "standardised":
            # A column that is constant in a replicate, up to rounding, becomes 0.
            floor = epsilon(site_roots) ** 0.5
            table = table.scaled(columns=power(table.column_squares(), -0.5, floor))
        return table, site_roots, xp.ones_like(means)

    def parts(self, counts: Array, iterations: Array) -> dict[str, Array]:
        table, site_roots, species_roots = self._weighted(counts)
        env, env_covariates, env_basis = _bases(self.rows, site_roots)
        traits, trait_covariates, trait_basis = _bases(self.columns, species_roots)

        # Reduce the table to Qₑᵀ S Qₜ, and decompose that.
        if env_basis is None:
            reduced = _dense_tables(table)
        else:
            projected = table.premultiply(env_basis)
            reduced = projected if trait_basis is None else projected @ trait_basis.mT
        uses_rows = env_basis is not None or table.shape[0] <= table.shape[1]
        left_vectors = _left_singular_vectors(reduced, self.reference.shape[0], uses_rows)
        species_axes = left_vectors @ reduced  # each as long as its singular value
        singular_values = power(sum_squares(species_axes, -1), 0.5)
        if trait_basis is not None:
            species_axes = species_axes @ trait_basis
        species_axes = unit_rows(species_axes)

        parts = {
            "values": singular_values,
            "overlaps": self._overlaps(species_axes, species_roots),
            "species?": species_roots,
        }
        # Only the leading axes get scores.
        left_vectors = left_vectors[:, : self.n_axes, :]
        species_axes = species_axes[:, : self.n_axes, :]
        species_scores = species_axes * power(species_roots, -1)
        if env_basis is None:  # a CA
            return parts | {"species": species_scores}

        site_cells, species_cells = self.cells_of_sides
        site_axes = left_vectors @ env_basis
        parts |= _arrows_and_centroids("env", site_axes, env, self.rows, site_cells, site_roots)
        if trait_basis is None:  # a CCA or an RDA
            return parts | {"species": species_scores}

        # A dc-CA has two kinds of species score: weighted averages, and combinations of the traits.
        averages = rows_without(left_vectors @ projected, trait_covariates)
        scales = singular_values[:, : self.n_axes, None] * species_roots
        parts["species"] = averages * power(scales, -1)
        parts["species_lc"] = species_scores
        parts |= _arrows_and_centroids(
            "traits", species_axes, traits, self.columns, species_cells, species_roots
        )
        # The fourth-corner correlations are Eᵀ S T, for variables E and traits T of length 1.
        env = unit_rows(rows_without(env, env_covariates))
        traits = unit_rows(rows_without(traits, trait_covariates))
        parts["fourth_corner"] = env @ table.T.premultiply(traits).mT
        return parts

    @property
    def smallest_batch(self) -> int:
        # Without predictors each replicate forms its whole table, so a batch shares no product.
        return 1 if self.rows.basis is None else 32

    def numbers_per_item(self) -> int:
        n_sites, n_species = self.table.shape
        n_variables = self.rows.variables.shape[1] + self.columns.variables.shape[1]
        # There are a few copies of the weights, the variables and the axes, along both sides.
        numbers = 6 * (n_sites + n_species) * (2 + n_variables + self.reference.shape[0])
        if self.rows.basis is None:  # the dense table, and its Gram matrix
            numbers += 3 * n_sites * n_species + 3 * min(n_sites, n_species) ** 2
        return int(numbers)


def _left_singular_vectors(matrices: Array, count: int, uses_rows: bool) -> Array:
    """Return the leading left singular vectors (batch, count, rows) of (batch, rows, columns).

    They are the eigenvectors of M Mᵀ. Unless `uses_rows`, the smaller Mᵀ M is decomposed instead:
    for each of its eigenvectors v, M v is the left singular vector times the singular value.
    """
    xp = namespace(matrices)
    gram = matrices @ matrices.mT if uses_rows else matrices.mT @ matrices
    _, ascending = backend_of(gram).eigh(gram)
    vectors = xp.flip(ascending, axis=2).mT[:, :count, :]
    if uses_rows:
        return vectors
    return unit_rows(vectors @ matrices.mT)


def _dense_tables(table: Table) -> Array:
    """Form a batch of tables as one array (batch, sites, species)."""
    values = table.values
    if table.is_sparse:
        values = backend_of(values).to_dense(values)
    return as_columns(table.row_scale) * values * table.column_scale - table.left @ table.right.mT


def _arrows_and_centroids(
    name: str, axes: Array, variables: Array, side: Side, cells: Array | None, roots: Array
) -> dict[str, Array]:
    """Return the arrows of a side's variables, and the centroids of its levels and cells.

    `name` is "env" or "traits". `axes` (batch, axes, rows) and `variables` (batch, variables, rows)
    have length 1, so their products are correlations. `cells` is (rows, cells), and `roots`
    (batch, 1, rows) has the root weights.
    """
    # The centred column of a level is positive at its members. Numeric columns get meaningless
    # centroids, which `Bootstrap` does not show.
    members = _indicator(side.variables.mT)
    if cells is not None:
        members = namespace(members).concat([members, cells.mT])
    members = members * roots
    level_weights = sum_squares(members, -1)
    centroids = f"{name.removesuffix('s')}_centroids"
    return {
        name: axes @ variables.mT,
        f"{name}?": sum_squares(variables, -1),
        centroids: axes @ members.mT * power(level_weights, -1)[:, None, :],
        f"{centroids}?": level_weights,
    }


def _shares(rows: Array) -> Array:
    """Scale each row to sum to 1."""
    return rows / namespace(rows).sum(rows, axis=-1, keepdims=True)


def _indicator(values: Array) -> Array:
    """Return 1 where a value is positive and 0 where it is not, in the dtype of the values."""
    return power(values, 0)


def _bases(side: Side, roots: Array) -> tuple[Array, Array, Array | None]:
    """Standardise and orthonormalise a side anew, with the root weights (batch, 1, rows).

    Returns three arrays (batch, count, rows): the standardised variables, the basis of the
    covariates with the constant, and the basis of the predictors, which is None if there are none.
    """
    xp = namespace(roots)
    # A sum of squares below this is rounding error, as for a level that was not drawn.
    floor = epsilon(roots) ** 0.6
    variables = rows_without(side.variables.mT * roots, roots)
    variables = variables * power(sum_squares(variables, -1), -0.5, floor)[..., None]
    if side.basis is None:
        return variables, roots, None

    # Start from the fit's own bases. They are orthonormal, so a replicate's are well conditioned.
    unweighted = xp.concat([side.covariate_basis, side.basis], axis=1) / side.root_weights
    reweighted = unweighted.mT * roots
    # With L Lᵀ the Gram matrix of some rows, L⁻¹ times those rows is their Gram-Schmidt basis.
    gram = reweighted @ reweighted.mT
    identities = identity(gram.shape[1], gram) + xp.zeros_like(gram)
    floors = xp.full_like(gram[:, 0, :], floor)
    bases = whiten(gram, identities, floors) @ reweighted
    n_covariates = 1 + len(side.covariate_columns)
    return variables, bases[:, :n_covariates, :], bases[:, n_covariates:, :]


class CocaReplicates(Replicates):
    """The replicates of a symmetric or a predictive CO-CA, with or without detrending."""

    pair: Pair
    is_symmetric: bool = static()

    @property
    def most_axes(self) -> int:
        return int(min(self.pair.most_axes, self.pair.response.values.shape[1] - 1))

    @property
    def is_iterative(self) -> bool:
        return not is_small(self.pair.predictor.values, self.pair.response.values)

    def parts(self, counts: Array, iterations: Array) -> dict[str, Array]:
        weights = self.pair.site_weights
        roots = power(_shares(counts * weights), 0.5)
        # The tables come with the replicate's species weights, but with the fit's site weights.
        predictor, response = self.pair.tables(counts)
        reweighting = roots * power(weights, -0.5)
        predictor = predictor.scaled(reweighting)
        response = response.scaled(reweighting)

        n_followed = self.reference.shape[0]
        effort = iterations if self.is_iterative else None
        if self.is_symmetric or self.pair.detrend:
            tables = predictor, response
            fit = successive_axes(tables, roots, n_followed, self.pair.detrend, effort)
        else:
            fit = simpls(predictor, response, _indicator(roots), n_followed, effort)

        if self.is_symmetric:
            kind = "species"
            response_axes = unit_rows(fit.response_loadings)
            predictor_axes = unit_rows(fit.weights)
        else:
            kind = "loadings"
            response_axes = fit.response_loadings
            predictor_axes = fit.predictor_loadings
        # For species weights k, a table's `right` begins with √k, and its `column_scale` is 1 / √k
        # or 0.
        return {
            "values": power(fit.eigenvalues, 0.5),
            "overlaps": self._overlaps(response_axes, response.right.mT[:, :1, :]),
            f"response_{kind}": response_axes[:, : self.n_axes, :] * response.column_scale,
            f"response_{kind}?": response.column_scale,
            f"predictor_{kind}": predictor_axes[:, : self.n_axes, :] * predictor.column_scale,
            f"predictor_{kind}?": predictor.column_scale,
        }

    def numbers_per_item(self) -> int:
        sizes = self.pair.sizes
        workspace = self.pair.workspace(is_iterative=self.is_iterative)
        return int(workspace + 12 * self.reference.shape[0] * sum(sizes))
