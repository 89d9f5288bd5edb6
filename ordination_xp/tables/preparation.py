"""Takes in all the tables of one analysis: matched, checked, free of empty rows, and in place."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np

from ordination_xp.errors import InputError, a_few, check_choice, warn
from ordination_xp.keywords import FitOptions
from ordination_xp.tables import predictors
from ordination_xp.tables.alignment import align_all
from ordination_xp.tables.inputs import Input, take_in
from ordination_xp.tables.labels import Labels
from ordination_xp.tables.numbers import as_numbers, check_cells, occupied, warn_of_distances
from ordination_xp.tables.predictors import Arguments, Model, Part
from ordination_xp.tables.weights import given_distances
from ordination_xp_backends import Array, Placement, choose_placement, is_array, is_traced


@dataclasses.dataclass(frozen=True)
class Margin:
    """The sites, or the species, of a survey, with their variables if they have any."""

    labels: Labels
    model: Model
    variables: Array | None


@dataclasses.dataclass(frozen=True)
class PreparedTables:
    """One or two tables on the same sites. `species` has one entry for each table."""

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
    given = [take_in(table, name) for name, table in tables.items()]
    env_tables, trait_tables = ([] if side is None else side.inputs() for side in (env, traits))
    everything = given + env_tables + trait_tables
    placement, traced, missing = _choose_placement(everything, weights, options)

    # From here on only labels and masks are worked on, until each table is cut and placed once.
    first, *others = map(as_numbers, given)
    sites, matched, notes = align_all(first, others, env_tables, "sites", missing)
    species, trait_tables, more = align_all(first.outline().T, [], trait_tables, "species", missing)
    mains = [Input(first.name, first.data, sites, species), *matched[: len(others)]]
    env_parts, trait_parts = _parts(env, matched[len(others) :]), _parts(traits, trait_tables)
    rows, columns = np.ones(first.shape[0], bool), [np.ones(one.shape[1], bool) for one in mains]
    if not traced:
        for table in mains:
            check_cells(table, non_negative=abundances)
            warn_of_distances(table)
        rows, columns = _rows_to_keep(
            mains, env_parts, trait_parts, abundances, missing, keep_empty_sites, notes + more
        )

    with placement.scope():
        arrays, margins = [], []
        for table, own, kept, parts in zip(mains, given, columns, (trait_parts, []), strict=False):
            cut = table.take(np.flatnonzero(rows)).take(np.flatnonzero(kept), 1)
            arrays.append(placement.floats(cut.data))
            labels = Labels(table.columns, kept, lineages=own.taxonomy)
            margins.append(_margin(labels, parts, placement, traced))
        site_labels = Labels(sites, rows).with_depths_of(next(iter(tables.values())))
        site_margin = _margin(site_labels, env_parts, placement, traced)
    labelled = any(table.columns is not None for table in everything) and not traced
    return PreparedTables(tuple(arrays), site_margin, tuple(margins), placement, labelled, traced)


def with_traits(
    tables: dict[str, Any], env: Any, traits: Any, options: Any, **how: Any
) -> PreparedTables:
    """Prepare a table that has variables on both sides, under a method's `CovariateOptions`."""

    def side(name: str, stem: str, table: Any) -> Arguments:
        known = f"{stem}_covariates"
        return Arguments(name, table, options.get(f"{stem}_formula"), known, options.get(known))

    return prepare(
        tables, side("env", "env", env), side("traits", "trait", traits), **how, **options
    )


def prepare_variables(variables: Arguments, **options: Unpack[FitOptions]) -> PreparedTables:
    """Prepare a table of variables that is analysed on its own."""
    (part,) = variables.parts(variables.inputs())
    table = part.table
    placement, traced, missing = _choose_placement([table], (), options)
    kept = np.ones(table.shape[0], dtype=bool)
    if not traced:
        kept = _rows_to_keep([table], [part], [], abundances=False, missing=missing)[0]
    with placement.scope():
        rows = _margin(Labels(table.rows, kept), [part], placement, traced)
    return PreparedTables((), rows, (), placement, table.is_frame and not traced, traced)


def prepare_distances(
    distances: Any, env: Arguments, **options: Unpack[FitOptions]
) -> PreparedTables:
    """Prepare the distances between sites, and the sites' variables."""
    given, variables = given_distances(distances), env.inputs()
    original = Input("distances", distances) if is_array(distances) else given
    placement, traced, missing = _choose_placement([original, *variables], (), options)
    labels, variables, notes = align_all(given.outline(), [], variables, "sites", missing)
    parts, kept = env.parts(variables), np.ones(given.shape[0], bool)
    if not traced:
        kept = _rows_to_keep(
            [dataclasses.replace(given, rows=labels)], parts, [], False, missing, spare=notes
        )[0]
    with placement.scope():
        values = placement.floats(
            given.take(np.flatnonzero(kept)).take(np.flatnonzero(kept), 1).data
        )
        sites = _margin(Labels(labels, kept).with_depths_of(distances), parts, placement, traced)
    is_labelled = given.columns is not None or any(table.is_frame for table in variables)
    return PreparedTables((values,), sites, (), placement, is_labelled and not traced, traced)


def refuse_covariates(margin: Margin, user: str) -> None:
    """Refuse a `Condition()`, or an empty formula, where there is no partial form."""
    if margin.model.columns(covariates=True) or not margin.model.columns():
        raise InputError(f"{user} needs at least one variable, and takes no Condition().")


def _choose_placement(
    tables: list[Input], weights: Sequence[Any], options: FitOptions
) -> tuple[Placement, bool, str]:
    """Return where to work, whether that work is traced, and what to do with gaps."""
    check_choice("missing", missing := options.get("missing", "raise"), ("raise", "drop"))
    samples = [table.sample() for table in tables] + [w for w in weights if is_traced(w)]
    placement = choose_placement(
        samples, options.get("backend"), options.get("device"), options.get("dtype")
    )
    return placement, is_traced(samples, placement.floats(np.zeros(1))), missing


def _parts(side: Arguments | None, tables: Sequence[Input]) -> list[Part]:
    return [] if side is None else side.parts(tables)


def _margin(labels: Labels, parts: list[Part], placement: Placement, traced: bool) -> Margin:
    kept = [Part(part.table.take(np.flatnonzero(labels.kept)), part.encoder) for part in parts]
    return Margin(labels, *predictors.build(kept, placement, checked=not traced))


def _rows_to_keep(
    tables: list[Input],
    env: list[Part],
    traits: list[Part],
    abundances: bool,
    missing: str,
    keep_empty_sites: bool = False,
    spare: Sequence[str] = (),
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Decide which sites and species stay, and name the others in one warning."""
    first = tables[0]
    sites = np.ones(first.shape[0], dtype=bool)
    species = [np.ones(table.shape[1], dtype=bool) for table in tables]
    notes = list(spare)

    def drop(kept: np.ndarray, stays: Any, labels: Any, reason: str) -> np.ndarray:
        leaving = np.flatnonzero(kept & ~stays)
        if len(leaving):
            notes.append(f"{reason}: {a_few(leaving if labels is None else labels[leaving])}")
        return np.asarray(kept & stays)

    def complete(kept: np.ndarray, parts: list[Part], labels: Any, noun: str) -> np.ndarray:
        for part in parts if missing == "drop" else ():
            if part.table.absent is not None:
                kept = drop(
                    kept, ~part.table.absent, labels, f"{noun} that {part.table.name} lacks"
                )
            stays = ~part.gaps().any(axis=1)
            kept = drop(kept, stays, labels, f"{noun} with gaps in {part.table.name}")
        return kept

    sites = complete(sites, env, first.rows, "sites")
    species[0] = complete(species[0], traits, first.columns, "species")
    if abundances:
        where = [f" in {table.name}" if len(tables) > 1 else "" for table in tables]
        for table, kept, in_table in zip(tables, species, where, strict=True):
            has_any = occupied(table, 0, kept) | keep_empty_sites
            sites = drop(sites, has_any, first.rows, f"empty sites{in_table}")
        for i, (table, in_table) in enumerate(zip(tables, where, strict=True)):
            has_any = occupied(table, 1, sites)
            species[i] = drop(species[i], has_any, table.columns, f"absent species{in_table}")

    advice = 'Fill it in, or pass `missing="drop"` to leave out such rows.'
    for parts, kept in ((env, sites), (traits, species[0])):
        for part in parts:
            part.refuse_gaps(kept, advice)
    for table, kept in zip(tables, species, strict=True):
        if sites.sum() < 2 or kept.sum() < (2 if abundances else 1):
            raise InputError(
                f"An ordination needs at least 2 sites and 2 species, and {table.name} has "
                f"{sites.sum()} usable sites and {kept.sum()} usable species."
            )
    if notes:
        warn(f"Dropped {'; '.join(notes)}.")
    return sites, species
