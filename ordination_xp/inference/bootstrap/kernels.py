"""Refits for a batch of bootstrap replicates, each a count for every site and perhaps species."""

from ordination_xp.core.arrays import (
    epsilon,
    identity,
    ones,
    power,
    rows_without,
    sum_squares,
    unit_rows,
    upright,
)
from ordination_xp.core.batched import whiten
from ordination_xp.core.lanczos import STEPS
from ordination_xp.core.projection import Side
from ordination_xp.core.simpls import is_small, simpls
from ordination_xp.core.successive import successive_axes
from ordination_xp.core.table import Table, stacked_product
from ordination_xp.engine.jobs import Kernel
from ordination_xp.fits.pls import Pair
from ordination_xp_backends import Array, backend_of, namespace, static


class Replicates(Kernel):
    """Gives the singular values of `n_values` axes, and the scores of `n_axes`.

    `reference` (n_values, species) has the fit's own standardised species scores, to align with.
    """

    reference: Array
    n_axes: int = static()

    def parts(self, counts: Array, iterations: Array) -> dict[str, Array]:
        """Return arrays (batch, ...) by name. A name that ends in "?" is 0 for what is absent."""
        raise NotImplementedError

    @property
    def most_axes(self) -> int:
        """The most axes that the tables can have."""
        raise NotImplementedError

    def with_next_axis(self, once: Array) -> "Replicates":
        """Follow one more axis than the fit has, since its last may be too close to that one."""
        xp, known = namespace(once), self.reference
        longer = self.replace(reference=xp.concat([known, known[:1]]), n_axes=len(known) + 1)
        parts = longer.parts(once, 16)
        kinds = "species_lc", "species", "response_species", "response_loadings"
        scores = next(parts[kind] for kind in kinds if kind in parts)
        return self.replace(reference=xp.concat([known, scores[0, -1:]]))

    def __call__(self, items: Array, iterations: Array) -> Array:
        xp = namespace(items)
        parts = self.parts(xp.astype(items, self.reference.dtype)[:, None, :], iterations).values()
        return xp.concat([xp.reshape(part, (items.shape[0], -1)) for part in parts], axis=1)

    def _overlaps(self, vectors: Array, roots: Array) -> Array:
        return unit_rows(vectors) @ unit_rows(self.reference * roots).mT


class DiagramReplicates(Replicates):
    """A CA, a CCA, an RDA or a dc-CA.

    `form` names the site weights of abundances, "totals" or "equal"; or else it is "centred" or
    "standardised".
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
        """Return the tables, and the root weights of their rows and their columns."""
        n, values = self.table.shape[0], self.table.values
        sites, species = counts[..., :n], counts[..., n:]
        if self.form in ("totals", "equal"):
            species = species if species.shape[2] else ones(values.shape[1], counts)
            totals = stacked_product(species, values.T)
            weights = _shares(sites * (totals if self.form == "totals" else power(totals, 0)))
            shares = species * stacked_product(weights * power(totals, -1), values)
            rows, columns = power(weights, 0.5), power(shares, 0.5)
            scales = rows * power(totals, -1), species * power(columns, -1)
            return Table(values, *scales, upright(rows), upright(columns)), rows, columns
        rows = power(_shares(sites * self.rows.weights), 0.5)
        plain = self.table.scaled(rows * power(self.rows.weights, -0.5))
        xp, means = namespace(rows), plain.premultiply(rows)
        right = xp.concat([plain.right + 0 * upright(means), upright(means)], axis=2)
        table = plain.replace(left=xp.concat([plain.left, upright(rows)], axis=2), right=right)
        if self.form == "standardised":
            table = table.scaled(columns=power(table.column_squares(), -0.5, epsilon(rows) ** 0.5))
        return table, rows, 1 + 0 * means

    def parts(self, counts: Array, iterations: Array) -> dict[str, Array]:
        xp, (table, rows, columns) = namespace(counts), self._weighted(counts)
        env, known_sites, basis = _bases(self.rows, rows)
        traits, known_species, other = _bases(self.columns, columns)
        if basis is None:
            is_wide, reduced = table.shape[0] <= table.shape[1], _written_out(table)
        else:
            is_wide, whole = True, table.premultiply(basis)
            reduced = whole if other is None else whole @ other.mT
        gram = reduced @ reduced.mT if is_wide else reduced.mT @ reduced
        vectors = xp.flip(backend_of(gram).eigh(gram)[1], axis=2).mT
        vectors = vectors[:, : self.reference.shape[0], :]
        vectors = vectors if is_wide else unit_rows(vectors @ reduced.mT)
        species = vectors @ reduced
        singular, first = power(sum_squares(species, -1), 0.5), slice(0, self.n_axes)
        species = unit_rows(species if other is None else species @ other)
        parts = {
            "values": singular,
            "overlaps": self._overlaps(species, columns),
            "species?": columns,
        }
        scores = species[:, first, :] * power(columns, -1)
        if basis is None:
            return parts | {"species": scores}
        site_cells, species_cells = self.cells_of_sides
        sites = vectors[:, first, :] @ basis
        parts |= _of_variables("env", sites, env, self.rows, site_cells, rows)
        if other is None:
            return parts | {"species": scores}
        averages = rows_without(vectors[:, first, :] @ whole, known_species)
        parts["species"] = averages * power(singular[:, first, None] * columns, -1)
        parts["species_lc"] = scores
        parts |= _of_variables(
            "traits", species[:, first, :], traits, self.columns, species_cells, columns
        )
        env, traits = rows_without(env, known_sites), rows_without(traits, known_species)
        return parts | {"fourth_corner": unit_rows(env) @ table.T.premultiply(unit_rows(traits)).mT}

    @property
    def smallest_batch(self) -> int:
        return 1 if self.rows.basis is None else 32

    def numbers_per_item(self) -> int:
        (n, m), width = (
            self.table.shape,
            self.rows.variables.shape[1] + self.columns.variables.shape[1],
        )
        whole = 3 * n * m + 3 * min(n, m) ** 2 if self.rows.basis is None else 0
        return int(whole + 6 * (n + m) * (2 + width + self.reference.shape[0]))


def _written_out(table: Table) -> Array:
    values = backend_of(table.values).to_dense(table.values) if table.is_sparse else table.values
    return upright(table.row_scale) * values * table.column_scale - table.left @ table.right.mT


def _of_variables(
    name: str, axes: Array, variables: Array, side: Side, cells: Array | None, roots: Array
) -> dict[str, Array]:
    """Return the arrows of a side's variables, and the centroids of its levels and cells."""
    members = power(side.variables.mT, 0)
    if cells is not None:
        members = namespace(members).concat([members, cells.mT])
    members = members * roots
    shares, centroids = sum_squares(members, -1), f"{name.removesuffix('s')}_centroids"
    return {
        name: axes @ variables.mT,
        f"{name}?": sum_squares(variables, -1),
        centroids: axes @ members.mT * power(shares, -1)[:, None, :],
        f"{centroids}?": shares,
    }


def _shares(rows: Array) -> Array:
    return rows / namespace(rows).sum(rows, axis=-1, keepdims=True)


def _bases(side: Side, roots: Array) -> tuple[Array, Array, Array | None]:
    """Return, as rows, the standardised variables and the bases of covariates and predictors."""
    xp, known = namespace(roots), 1 + len(side.covariate_columns)
    variables = rows_without(side.variables.mT * roots, roots)
    variables = (
        variables * power(sum_squares(variables, -1), -0.5, epsilon(roots) ** 0.6)[..., None]
    )
    if side.basis is None:
        return variables, roots, None
    # The fit's own bases are orthonormal, so a replicate's are well conditioned.
    rows = (xp.concat([side.covariate_basis, side.basis], axis=1) / side.root_weights).mT * roots
    gram = rows @ rows.mT
    eye = identity(gram.shape[1], gram) + 0 * gram
    bases = whiten(gram, eye, epsilon(gram) ** 0.6 + 0 * gram[:, 0, :]) @ rows
    return variables, bases[:, :known, :], bases[:, known:, :]


class CocaReplicates(Replicates):
    """Either form of CO-CA, with or without detrending."""

    pair: Pair
    is_symmetric: bool = static()

    @property
    def most_axes(self) -> int:
        return int(min(self.pair.most_axes, self.pair.response.values.shape[1] - 1))

    @property
    def is_iterative(self) -> bool:
        return not is_small(self.pair.predictor.values, self.pair.response.values)

    def parts(self, counts: Array, iterations: Array) -> dict[str, Array]:
        weights, count = self.pair.site_weights, self.reference.shape[0]
        roots = power(_shares(counts * weights), 0.5)
        predictor, response = (
            one.scaled(roots * power(weights, -0.5)) for one in self.pair.tables(counts)
        )
        effort = iterations if self.is_iterative else None
        if self.is_symmetric or self.pair.detrend:
            fit = successive_axes((predictor, response), roots, count, self.pair.detrend, effort)
        else:
            fit = simpls(predictor, response, power(roots, 0), count, effort)
        first, second = (
            fit.response_loadings,
            fit.weights if self.is_symmetric else fit.predictor_loadings,
        )
        first, second = map(unit_rows, (first, second)) if self.is_symmetric else (first, second)
        names = ("species", "species") if self.is_symmetric else ("loadings", "loadings")
        parts = {
            "values": power(fit.eigenvalues, 0.5),
            "overlaps": self._overlaps(first, response.right.mT),
        }
        for role, kind, table, scores in zip(
            ("response", "predictor"), names, (response, predictor), (first, second), strict=True
        ):
            parts[f"{role}_{kind}"] = scores[:, : self.n_axes, :] * table.column_scale
            parts[f"{role}_{kind}?"] = table.column_scale
        return parts

    def numbers_per_item(self) -> int:
        (n, first), second = self.pair.predictor.values.shape, self.pair.response.values.shape[1]
        each = (
            STEPS * (second + 3 * STEPS)
            if self.is_iterative
            else 4 * min(n, first, second) * (n + first + second)
        )
        return int(each + 12 * self.reference.shape[0] * (n + first + second))
