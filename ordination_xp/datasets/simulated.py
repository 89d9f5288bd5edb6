"""A simulated microbiome study. The names of the taxa are real; no count was ever observed."""

import numpy as np
import pandas as pd

from ordination_xp.tables.frames import frame_of

#: Phylum, class, order and family, and then the family's genera.
_FAMILIES = """\
Bacteroidota Bacteroidia Bacteroidales Bacteroidaceae Bacteroides Phocaeicola
Bacteroidota Bacteroidia Bacteroidales Prevotellaceae Prevotella Paraprevotella
Bacteroidota Bacteroidia Bacteroidales Rikenellaceae Alistipes
Bacteroidota Bacteroidia Bacteroidales Tannerellaceae Parabacteroides
Bacillota Clostridia Lachnospirales Lachnospiraceae Roseburia Blautia Dorea Coprococcus uncultured
Bacillota Clostridia Oscillospirales Ruminococcaceae Faecalibacterium Ruminococcus uncultured
Bacillota Bacilli Lactobacillales Streptococcaceae Streptococcus
Bacillota Negativicutes Veillonellales Veillonellaceae Veillonella Dialister
Actinomycetota Actinomycetes Bifidobacteriales Bifidobacteriaceae Bifidobacterium
Actinomycetota Coriobacteriia Coriobacteriales Coriobacteriaceae Collinsella
Pseudomonadota Gammaproteobacteria Enterobacterales Enterobacteriaceae Escherichia
Pseudomonadota Gammaproteobacteria Burkholderiales Sutterellaceae Sutterella
Verrucomicrobiota Verrucomicrobiia Verrucomicrobiales Akkermansiaceae Akkermansia"""
#: The true effects: what a diet, or six weeks on any diet, adds to the log abundance of a genus.
_EFFECTS = {
    "fibre": {"Bifidobacterium": 2.0, "Roseburia": 1.5},
    "protein": {"Alistipes": 2.0},
    "weeks": {"Akkermansia": 1.5},
}
_N_SUBJECTS = 24
_WEEKS = (0, 2, 4, 6)
_VARIANTS_PER_GENUS = 12
#: The prefixes of domain, phylum, class, order, family and genus in a lineage.
_RANK_PREFIXES = "dpcofg"


def gut_study() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the counts (samples, taxa), with their taxonomy, and the samples' variables."""
    # Unlike the newer generators, `RandomState` draws the same numbers in every version of NumPy.
    rng = np.random.RandomState(0)
    subject = np.repeat(range(_N_SUBJECTS), len(_WEEKS))
    week = np.tile(_WEEKS, _N_SUBJECTS)
    diet = np.array(["control", "fibre", "protein"])[subject % 3]
    env = pd.DataFrame({"subject": [f"P{number + 1:02}" for number in subject], "diet": diet})
    env = env.assign(week=week, age=rng.randint(20, 70, _N_SUBJECTS)[subject])
    env.index = pd.Index(env["subject"] + "-w" + env["week"].astype(str), name="sample-id")

    lineages = _genus_lineages() * _VARIANTS_PER_GENUS
    n_samples = len(env)
    n_taxa = len(lineages)
    # Taxa differ in their log abundance, and each subject departs from that in all its samples.
    taxon_means = rng.normal(-1, 1.6, n_taxa)
    subject_effects = rng.normal(0, 0.8, (_N_SUBJECTS, n_taxa))
    log_means = taxon_means + subject_effects[subject]
    for cause, effects in _EFFECTS.items():
        dose = week / max(_WEEKS) if cause == "weeks" else diet == cause
        log_means = log_means + np.outer(dose, [effects.get(taxon[-1], 0) for taxon in lineages])

    # Gamma noise on the means makes the Poisson counts overdispersed, as real reads are.
    abundances = np.exp(log_means) * rng.gamma(1, size=(n_samples, n_taxa))
    # A sample has about 4,000 reads, but about 3 % of the samples fail and keep 3 % of theirs.
    depths = rng.lognormal(8.3, 0.4, n_samples)
    has_failed = rng.rand(n_samples) < 0.03
    depths[has_failed] *= 0.03
    counts = rng.poisson(depths[:, None] * abundances / abundances.sum(axis=1, keepdims=True))

    taxonomy = {}
    for number, lineage in enumerate(lineages, start=1):
        ranks = [f"{prefix}__{name}" for prefix, name in zip(_RANK_PREFIXES, lineage, strict=True)]
        taxonomy[f"ASV{number}"] = "; ".join(ranks)
    return frame_of(counts, env.index, list(taxonomy), taxonomy), env


def gut_newick() -> str:
    """Return a rooted tree of the taxa that follows their lineages, with random branch lengths."""
    rng = np.random.RandomState(1)
    lineages = _genus_lineages() * _VARIANTS_PER_GENUS
    clades = [(lineage, f"ASV{number}") for number, lineage in enumerate(lineages, start=1)]
    # The variants of a genus are joined first, then the genera of a family, and so on up.
    for depth in range(len(_RANK_PREFIXES), 0, -1):
        joined: dict[tuple[str, ...], str] = {}
        for lineage, clade in clades:
            taxon = lineage[:depth]
            if taxon in joined:
                first, second = rng.uniform(0.02, 0.1, 2) / depth
                clade = f"({joined[taxon]}:{first:.4f},{clade}:{second:.4f})"
            joined[taxon] = clade
        clades = list(joined.items())
    return f"{clades[0][1]};\n"


def _genus_lineages() -> list[tuple[str, ...]]:
    """Return the names from domain to genus, for each genus in `_FAMILIES`."""
    lineages: list[tuple[str, ...]] = []
    for line in _FAMILIES.splitlines():
        phylum, class_name, order, family, *genera = line.split()
        for genus in genera:
            lineages.append(("Bacteria", phylum, class_name, order, family, genus))
    return lineages
