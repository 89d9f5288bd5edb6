"""Awkward studies, and the changes to them that must change no result."""

import dataclasses
from collections.abc import Callable

import numpy as np
import pandas as pd
import scipy.sparse
from hypothesis import strategies as st


def as_given(values):
    return values


@dataclasses.dataclass(frozen=True)
class Study:
    """Two communities, the sites' variables and the species' traits, all as frames.

    The three functions give a community, the variables and a single column the form under test.
    `old_labels` takes new labels back to those of the study that this one was made from.
    """

    counts: pd.DataFrame
    other_counts: pd.DataFrame
    variables: pd.DataFrame
    traits: pd.DataFrame
    formula: str
    table_form: Callable = as_given
    env_form: Callable = as_given
    column_form: Callable = as_given
    dtype: str = "float64"
    old_labels: dict = dataclasses.field(default_factory=dict)

    def __repr__(self):
        return f"Study({self.counts.shape}, {self.formula!r})"

    @property
    def y(self):
        return self.table_form(self.counts)

    @property
    def other(self):
        return self.table_form(self.other_counts)

    @property
    def env(self):
        return self.env_form(self.variables)

    def columns(self, *names):
        return self.env_form(self.variables[list(names)])

    def column(self, name):
        return self.column_form(self.variables[name])

    def replace(self, **changes):
        return dataclasses.replace(self, **changes)


FORMULAS = (
    "x",
    "g",
    "x + f",
    "f * g",
    "f:g",
    "x * g + Condition(z)",
    "rare + z",
    "poly(z, 2) + log(size) + Condition(f)",
)


def make_study(seed, sites, has_ties, formula):
    rng, species = np.random.default_rng(seed), 9
    x, z = rng.normal(size=(2, sites))
    labels, rows = [f"site {i}" for i in range(sites)], np.arange(sites)
    variables = pd.DataFrame(
        {
            "x": x.round() + 0.5 * (rows == 0) if has_ties else x,
            "z": z,
            "size": rng.lognormal(size=sites),
            "f": np.array(["wet", "dry", "mid"])[rng.permutation(rows % 3)],
            "g": np.array(["a", "b"])[rng.permutation(rows % 2)],
            "rare": np.where(rows == rng.integers(sites), "burnt", "whole"),
            "subject": np.char.add("p", rng.permutation(rows // 2).astype(str)),
        },
        labels,
    )
    variables["mass"] = pd.factorize(variables["subject"])[0] + 0.1 * rng.normal(size=sites)

    def community(count, prefix):
        mean = rng.lognormal(1, 0.6, (sites, 1)) * np.exp(0.5 * np.outer(x, rng.normal(size=count)))
        table = rng.poisson(mean * rng.gamma(2, 0.5, mean.shape))
        table[:, :2] += 1 + rng.integers(2, size=(sites, 2))
        table[rng.integers(sites, size=count), np.arange(count)] += 1
        table[:, -1] = rows == 1  # a species that was seen once
        return pd.DataFrame(table, labels, [f"{prefix}{j}" for j in range(count)])

    counts = community(species, "sp")
    traits = pd.DataFrame(rng.normal(size=(species, 2)), counts.columns, ["t", "u"])
    traits["form"] = np.array(["herb", "moss"])[np.arange(species) % 2]
    return Study(counts, community(7, "other"), variables, traits, formula)


studies = st.builds(
    make_study,
    seed=st.integers(0, 10**6),
    sites=st.sampled_from([12, 14, 24]),
    has_ties=st.booleans(),
    formula=st.sampled_from(FORMULAS),
)


def shuffled(count):
    return np.random.default_rng(count).permutation(count)


def with_sites(study, change):
    tables = {
        name: change(getattr(study, name)) for name in ("counts", "other_counts", "variables")
    }
    return study.replace(**tables)


def sites_reordered(study):
    return with_sites(study, lambda table: table.iloc[shuffled(len(table))])


def species_reordered(study):
    first, second = (t.iloc[:, shuffled(t.shape[1])] for t in (study.counts, study.other_counts))
    return study.replace(counts=first, other_counts=second)


def other_tables_reordered(study):
    return study.replace(
        other_counts=study.other_counts[::-1],
        variables=study.variables[::-1],
        traits=study.traits[::-1],
    )


def levels_reordered(study):
    def backwards(table):
        factors = table.select_dtypes(exclude="number")
        return table.astype(
            {k: pd.CategoricalDtype(sorted(set(v))[::-1]) for k, v in factors.items()}
        )

    return study.replace(variables=backwards(study.variables), traits=backwards(study.traits))


def relabelled(study, labels):
    old_labels = dict(zip(labels, study.counts.index, strict=True))
    return with_sites(study, lambda table: table.set_axis(labels)).replace(old_labels=old_labels)


def numbered(study):
    """Give the sites pandas' own numbers, as they are once a frame has been sorted."""
    return relabelled(study, pd.Index(shuffled(len(study.counts))))


def dated(study):
    days = pd.date_range("2020-01-01", periods=len(study.counts), tz="Europe/Paris")
    return relabelled(study, days[shuffled(len(days))])


def in_other_units(study):
    variables = study.variables.eval("x = 1e-7 * x\nz = 1e3 * z + 1e6\nmass = 1e3 * mass")
    return study.replace(variables=variables, traits=study.traits.eval("t = 1e8 * t"))


def as_columns(table):
    return {name: column.tolist() for name, column in table.items()}


def sparse_frame(table):
    return table.astype(pd.SparseDtype(float, 0))


#: The changes that leave each site in its row, so that a seed also draws the same permutations.
IN_PLACE = {
    "species reordered": species_reordered,
    "other tables reordered": other_tables_reordered,
    "levels reordered": levels_reordered,
    "sorted numbers as labels": numbered,
    "dates as labels": dated,
    "other units": in_other_units,
    "lists beside sorted numbers": lambda s: numbered(s).replace(
        env_form=as_columns, column_form=list
    ),
    "arrays beside sorted numbers": lambda s: numbered(s).replace(
        table_form=pd.DataFrame.to_numpy, column_form=pd.Series.to_numpy
    ),
    "nested lists": lambda s: s.replace(table_form=lambda table: table.to_numpy().tolist()),
    "sparse matrices": lambda s: s.replace(
        table_form=lambda table: scipy.sparse.csr_array(table.to_numpy())
    ),
    "sparse frames": lambda s: s.replace(table_form=sparse_frame),
    "nullable types": lambda s: s.replace(
        table_form=lambda table: table.astype("Int64"),
        env_form=lambda table: table.convert_dtypes(convert_integer=False),
    ),
    "float32": lambda s: s.replace(dtype="float32"),
}
CHANGES = {"sites reordered": sites_reordered} | IN_PLACE
