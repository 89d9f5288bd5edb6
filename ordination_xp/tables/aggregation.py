"""`aggregate`, which adds up the species of each taxon or group."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy

from ordination_xp.decorators import public
from ordination_xp.errors import InputError, InputTypeError, a_few, warn
from ordination_xp.tables.clades import Clades, path_of
from ordination_xp.tables.community import Cells, Community
from ordination_xp.tables.frames import Taxonomy, rank_named
from ordination_xp.tables.lineages import are_lineages, names_by_rank, told_apart, with_prefixes


@public
def aggregate(community: Any, by: str | Mapping[Any, Any]) -> Any:
    """Add up the species of each taxon, or of each group.

    Parameters
    ----------
    community : frame, array or sparse matrix (sites, species)
        The abundances. For a rank it needs lineages: in `community.attrs["taxonomy"]`, where
        `read_table` puts them, or as the labels of its columns.
    by : str, or a mapping or series from species to groups
        A rank, such as "genus". Taxa without a name at that rank are kept apart by their parent,
        as "unassigned Lachnospiraceae". Species that a mapping lacks stay as they are, with a
        warning.

    Returns
    -------
    frame, array or sparse matrix (sites, taxa)
        The sums, in the form in which the community was given.

    Raises
    ------
    InputError
        If the lineages do not have that rank. The message lists those that they have.

    See Also
    --------
    filter_species : Leave out rare species.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> ox.aggregate(ox.datasets.gut().community, "phylum").shape
    (96, 5)
    """
    given = Community.of(community)
    taxonomy = None
    if isinstance(by, str):
        if not given.table.taxonomy:
            given = _with_labels_as_lineages(given)
        codes, names, taxonomy = _taxa_of_rank(given, by)
    elif isinstance(by, Mapping | pd.Series):
        codes, names = _groups_of_mapping(given.species, by)
    else:
        raise InputTypeError(f"by must be a rank or a mapping, not {type(by).__name__}.")

    members = scipy.sparse.csr_array((np.ones(len(codes), np.int8), (np.arange(len(codes)), codes)))
    data = given.table.data
    if given.table.is_sparse or isinstance(data, np.ndarray):
        # Small integers and truth values would overflow in a sum.
        dtype = data.dtype if data.dtype.kind == "f" else np.int64
        sums = data.astype(dtype, copy=False) @ members.astype(dtype)
    else:
        cells = Cells(data)
        with cells.placement.scope():
            sums = cells.values @ cells.placement.floats(members.toarray())
    columns = None if given.table.columns is None else pd.Index(list(names))
    return given.in_original_form(
        dataclasses.replace(given.table, data=sums, columns=columns, taxonomy=taxonomy)
    )


def _groups_of_mapping(species: pd.Index, mapping: Any) -> tuple[np.ndarray, Any]:
    groups = [mapping.get(name) for name in species]
    is_lacking = np.array([np.ndim(group) == 0 and pd.isna(group) for group in groups])
    if is_lacking.all():
        raise InputError(f"by has none of the species, which are {a_few(species, 4)}.")
    if is_lacking.any():
        warn(f"by has no group for {a_few(species[is_lacking])}, which stay as they are.")
    return pd.factorize(pd.Series(groups, dtype=object).mask(is_lacking, pd.Series(species)))


def _with_labels_as_lineages(given: Community) -> Community:
    """Take the taxonomy from the labels of a table that did not come through `read_table`."""
    if not are_lineages(given.species):
        hint = "Read it with `taxonomy=`, or give a mapping."
        if are_lineages(given.sites):
            hint = "Its rows are lineages, but sites must be rows: transpose it with `.T`."
        raise InputError("The table has no taxonomy.", hint)
    table = dataclasses.replace(given.table, taxonomy={name: str(name) for name in given.species})
    clades = Clades.of([path_of(name) for name in given.species], table.data.T)
    if clades is not None and clades.are_cumulative(list(given.species)):
        warn(
            "The table lists clades beside their parts. So as to count nothing twice, each clade "
            "kept only what none of its parts has."
        )
        own, needed = clades.own_amounts(table.data.T)
        table = dataclasses.replace(table, data=own.T).take(needed, axis=1)
    return dataclasses.replace(given, table=table)


def _taxa_of_rank(given: Community, wanted: str) -> tuple[np.ndarray, Any, Taxonomy]:
    """Return the number of each species' taxon, and the names and lineages of those taxa."""
    known = given.table.taxonomy or {}
    lineages = [known.get(name, "") for name in given.species]
    names = names_by_rank(lineages, getattr(known, "ranks", ()))
    rank = _available_rank(names, wanted)
    if (is_unknown := names[rank].isna().to_numpy()).any():
        warn(
            f"The lineages of {a_few(given.species[is_unknown], 3)} have other ranks than the "
            f"rest, and no prefixes. Their {rank} cannot be told, so they count as unassigned."
        )
    # A taxon is its whole lineage, since the same name can occur in two kingdoms.
    names = names.loc[:, :rank].fillna("")
    codes, taxa = pd.factorize(pd.Series(list(names.itertuples(index=False, name=None))))
    labels = pd.Series(told_apart([_shown_path(taxon) for taxon in taxa]))
    labels = labels.mask(labels.duplicated(), labels + " " + labels.index.astype(str))
    texts = [with_prefixes(zip(names.columns, taxon, strict=True)) for taxon in taxa]
    return codes, labels, Taxonomy(zip(labels, texts, strict=True))


def _available_rank(names: pd.DataFrame, wanted: str) -> str:
    """Return the column of a rank, or refuse one that most lineages do not show."""
    available = [rank for rank in names if names[rank].isna().mean() <= 0.5]
    rank = rank_named(wanted)
    if rank == "kingdom" and rank not in available and "domain" in available:
        return "domain"  # as many programs call the top rank, whatever it holds
    if rank is not None and rank in available:
        return rank
    message = f"by='{wanted}' is no rank of the table's taxonomy."
    if available:
        message += f" Its ranks are {a_few(available, 20)}."
    if names.isna().to_numpy().any():
        message += " Its lineages differ in depth and have no prefixes, so no others can be told."
    raise InputError(message)


def _shown_path(taxon: tuple[str, ...]) -> tuple[str, ...]:
    """Return a taxon's names. Without one at the last rank, it is named after its parent."""
    path = tuple(dict.fromkeys(name for name in taxon[:-1] if name))
    if taxon[-1]:
        return (*path, taxon[-1])
    return (*path[:-1], " ".join(("unassigned", *path[-1:])))
