"""Prepares all the tables of one analysis: aligns, checks and trims them, and makes them arrays."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, a_few, check_choice, warn
from ordination_xp.keywords import FitOptions
from ordination_xp.tables import predictors
from ordination_xp.tables.alignment import align_all
from ordination_xp.tables.inputs import Input, as_input
from ordination_xp.tables.labels import Labels
from ordination_xp.tables.numbers import as_numbers, check_cells, occupied, warn_of_distances
from ordination_xp.tables.predictors import Arguments, Model, Part
from ordination_xp.tables.weights import given_distances
from ordination_xp_backends import Array, Placement, choose_placement, is_array, is_traced


@dataclasses.dataclass(frozen=True)
class Margin:
    """The sites, or the species, of the prepared tables.

    `variables` is their model matrix (rows, columns of `model`), or None if they have no variables.
    """

    labels: Labels
    model: Model
    variables: Array | None


@dataclasses.dataclass(frozen=True)
class PreparedTables:
    """One or two tables on the same sites, ready for a method.

    Attributes
    ----------
    tables : the arrays or sparse matrices (sites, species), without the dropped rows and columns.
    sites, species : their labels and variables; `species` has one entry for each table.
    placement : the backend, device and dtype of all the arrays.
    labelled : whether any input had labels, so that results are to be frames.
    traced : whether JAX is tracing the work, so that no value can be read.
    """

    tables: tuple[Any, ...]
    sites: Margin
    species: tuple[Margin, ...]
    placement: Placement
    labelled: bool
    traced: bool

    def identity(self) -> dict[str, Any]:
        """Return the fields in which every fit records what it is about."""
        return {
            "labelled": self.labelled,
            "sites": self.sites.labels,
            "species": self.species[0].labels,
            "env_model": self.sites.model,
        }


def prepare(
    tables: dict[str, Any],
    env: Arguments | None = None,
    traits: Arguments | None = None,
    *,
    abundances: bool = True,
    keep_empty_sites: bool = False,
    weights: Sequence[Any] = (),
    **options: Unpack[FitOptions],
) -> PreparedTables:
    """Prepare tables (sites × species) by name, with variables for sites and for species.

    With `abundances`, values must not be negative, and empty rows and columns are dropped.
    Traced arrays cannot be read, so they are neither checked nor trimmed. `weights` are the
    method's other array arguments: if one is traced, so is the work.
    """
    given = [as_input(table, name) for name, table in tables.items()]
    env_tables = [] if env is None else env.inputs()
    trait_tables = [] if traits is None else traits.inputs()
    everything = given + env_tables + trait_tables
    placement, traced, missing = _choose_placement(everything, weights, options)

    # From here on only labels and masks are worked on, until each table is cut and copied once.
    first, *others = map(as_numbers, given)
    sites, aligned, site_notes = align_all(first, others, env_tables, "sites", missing)
    species, trait_tables, species_notes = align_all(
        first.outline().T, [], trait_tables, "species", missing
    )
    communities = [Input(first.name, first.data, sites, species), *aligned[: len(others)]]
    env_parts = _parts(env, aligned[len(others) :])
    trait_parts = _parts(traits, trait_tables)
    kept_sites = np.ones(first.shape[0], bool)
    kept_species = [np.ones(table.shape[1], bool) for table in communities]
    if not traced:
        for table in communities:
            check_cells(table, non_negative=abundances)
            warn_of_distances(table)
        notes = site_notes + species_notes
        kept_sites, kept_species = _rows_to_keep(
            communities, env_parts, trait_parts, abundances, missing, keep_empty_sites, notes
        )

    with placement.scope():
        arrays = []
        margins = []
        for number, (table, kept) in enumerate(zip(communities, kept_species, strict=True)):
            cut = table.take(np.flatnonzero(kept_sites)).take(np.flatnonzero(kept), axis=1)
            arrays.append(placement.floats(cut.data))
            labels = Labels(table.columns, kept, lineages=given[number].taxonomy)
            parts = trait_parts if number == 0 else []  # only the first table has traits
            margins.append(_margin(labels, parts, placement, traced))
        # Depths are noted on the user's own frame.
        site_labels = Labels(sites, kept_sites).with_depths_of(next(iter(tables.values())))
        site_margin = _margin(site_labels, env_parts, placement, traced)
    labelled = any(table.columns is not None for table in everything) and not traced
    return PreparedTables(tuple(arrays), site_margin, tuple(margins), placement, labelled, traced)


def with_traits(
    tables: dict[str, Any], env: Any, traits: Any, options: Any, **keywords: Any
) -> PreparedTables:
    """Prepare a table that has variables for both its sites and its species.

    `options` are a method's `CovariateOptions`, and other keywords are passed on to `prepare`.
    """

    def side(name: str, prefix: str, table: Any) -> Arguments:
        formula = options.get(f"{prefix}_formula")
        covariates_name = f"{prefix}_covariates"
        return Arguments(name, table, formula, covariates_name, options.get(covariates_name))

    return prepare(
        tables, side("env", "env", env), side("traits", "trait", traits), **keywords, **options
    )


def prepare_variables(variables: Arguments, **options: Unpack[FitOptions]) -> PreparedTables:
    """Prepare a table of variables that is analysed on its own."""
    (part,) = variables.parts(variables.inputs())
    table = part.table
    placement, traced, missing = _choose_placement([table], (), options)
    kept = np.ones(table.shape[0], dtype=bool)
    if not traced:
        kept, _ = _rows_to_keep([table], [part], [], abundances=False, missing=missing)
    with placement.scope():
        rows = _margin(Labels(table.rows, kept), [part], placement, traced)
    return PreparedTables((), rows, (), placement, table.is_frame and not traced, traced)


def prepare_distances(
    distances: Any, env: Arguments, **options: Unpack[FitOptions]
) -> PreparedTables:
    """Prepare the sites' variables, and the squares of their distances as the one table."""
    given = given_distances(distances)
    variables = env.inputs()
    # The checked distances are on the host; the user's own array says which backend to use.
    original = Input("distances", distances) if is_array(distances) else given
    placement, traced, missing = _choose_placement([original, *variables], (), options)
    labels, variables, notes = align_all(given.outline(), [], variables, "sites", missing)
    parts = env.parts(variables)
    kept = np.ones(given.shape[0], bool)
    if not traced:
        table = dataclasses.replace(given, rows=labels)
        kept, _ = _rows_to_keep([table], parts, [], abundances=False, missing=missing, notes=notes)
    with placement.scope():
        positions = np.flatnonzero(kept)
        values = squares_of(given.take(positions).take(positions, axis=1).data, placement)
        sites = _margin(Labels(labels, kept).with_depths_of(distances), parts, placement, traced)
    is_labelled = given.columns is not None or any(table.is_frame for table in variables)
    return PreparedTables((values,), sites, (), placement, is_labelled and not traced, traced)


def squares_of(distances: Any, placement: Placement) -> Array:
    """Return squared distances on a device. NumPy's need no copy first, which would be large."""
    is_placed = isinstance(distances, np.ndarray) and placement.backend.name == "numpy"
    if is_placed and distances.dtype == placement.dtype:
        # They are symmetric, so they can be laid out row by row, as taking some rows needs.
        return placement.backend.squared(distances.T if distances.flags.f_contiguous else distances)
    return placement.floats(distances) ** 2


def refuse_covariates(margin: Margin, user: str) -> None:
    """Refuse a `Condition()`, or an empty formula, for a method `user` that has no partial form."""
    if margin.model.columns(covariates=True) or not margin.model.columns():
        raise InputError(f"{user} needs at least one variable, and takes no Condition().")


def _choose_placement(
    tables: list[Input], weights: Sequence[Any], options: FitOptions
) -> tuple[Placement, bool, str]:
    """Return the placement, whether the work is traced, and the checked value of `missing=`."""
    missing = options.get("missing", "raise")
    check_choice("missing", missing, ("raise", "drop"))
    templates = [table.sample() for table in tables]
    templates += [array for array in weights if is_traced(array)]
    placement = choose_placement(
        templates, options.get("backend"), options.get("device"), options.get("dtype")
    )
    # Under jax.jit even a new array is traced, although no argument may be.
    return placement, is_traced(templates, placement.floats(np.zeros(1))), missing


def _parts(side: Arguments | None, tables: Sequence[Input]) -> list[Part]:
    return [] if side is None else side.parts(tables)


def _margin(labels: Labels, parts: list[Part], placement: Placement, traced: bool) -> Margin:
    """Encode the variables of the sites, or of the species, that are kept."""
    kept = [Part(part.table.take(np.flatnonzero(labels.kept)), part.encoder) for part in parts]
    return Margin(labels, *predictors.build(kept, placement, checked=not traced))


@dataclasses.dataclass
class _KeptRows:
    """A mask of the sites, or species, that are kept, and a shared list of notes on the others."""

    mask: np.ndarray
    labels: pd.Index | None
    notes: list[str]

    def drop(self, is_dropped: np.ndarray, reason: str) -> None:
        """Drop the rows that a mask selects, and note those that were kept until then."""
        positions = np.flatnonzero(self.mask & is_dropped)
        if len(positions):
            names = positions if self.labels is None else self.labels[positions]
            self.notes.append(f"{reason}: {a_few(names)}")
        self.mask = self.mask & ~is_dropped

    def drop_incomplete(self, parts: list[Part], noun: str) -> None:
        """Drop the rows that a table of variables lacks, or in which it has a missing value."""
        for part in parts:
            if part.table.absent is not None:
                self.drop(part.table.absent, f"{noun} that {part.table.name} lacks")
            has_gaps = np.asarray(part.gaps().any(axis=1))
            self.drop(has_gaps, f"{noun} with gaps in {part.table.name}")


def _rows_to_keep(
    tables: list[Input],
    env: list[Part],
    traits: list[Part],
    abundances: bool,
    missing: str,
    keep_empty_sites: bool = False,
    notes: Sequence[str] = (),
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return a mask of the sites to keep, and for each table a mask of the species.

    One warning names all that is dropped, after the `notes` on what the alignment left out.
    """
    all_notes = list(notes)
    sites = _KeptRows(np.ones(tables[0].shape[0], bool), tables[0].rows, all_notes)
    species = [
        _KeptRows(np.ones(table.shape[1], bool), table.columns, all_notes) for table in tables
    ]
    # Incomplete rows go first, because dropping them can leave others empty.
    if missing == "drop":
        sites.drop_incomplete(env, "sites")
        species[0].drop_incomplete(traits, "species")
    if abundances:
        _drop_empty(tables, sites, species, keep_empty_sites)

    hint = 'Fill it in, or pass `missing="drop"` to leave out such rows.'
    for part in env:
        part.refuse_gaps(sites.mask, hint)
    for part in traits:
        part.refuse_gaps(species[0].mask, hint)
    fewest_columns = 2 if abundances else 1
    for table, kept in zip(tables, species, strict=True):
        if sites.mask.sum() < 2 or kept.mask.sum() < fewest_columns:
            raise InputError(
                f"An ordination needs at least 2 sites and 2 species, and {table.name} has "
                f"{sites.mask.sum()} usable sites and {kept.mask.sum()} usable species."
            )
    if all_notes:
        warn(f"Dropped {'; '.join(all_notes)}.")
    return sites.mask, [kept.mask for kept in species]


def _drop_empty(
    tables: list[Input], sites: _KeptRows, species: list[_KeptRows], keep_empty_sites: bool
) -> None:
    """Drop the sites that are empty in any table, and then the species that no site has left."""
    suffixes = [f" in {table.name}" if len(tables) > 1 else "" for table in tables]
    if not keep_empty_sites:
        for table, kept, suffix in zip(tables, species, suffixes, strict=True):
            sites.drop(~occupied(table, axis=0, among=kept.mask), f"empty sites{suffix}")
    for table, kept, suffix in zip(tables, species, suffixes, strict=True):
        kept.drop(~occupied(table, axis=1, among=sites.mask), f"absent species{suffix}")
