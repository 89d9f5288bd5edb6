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
#: The truth: what a diet, or six weeks on any, adds to the logarithm of a genus.
_EFFECTS = {
    "fibre": {"Bifidobacterium": 2.0, "Roseburia": 1.5},
    "protein": {"Alistipes": 2.0},
    "weeks": {"Akkermansia": 1.5},
}
_SUBJECTS, _WEEKS, _VARIANTS = 24, (0, 2, 4, 6), 12


def gut_study() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the counts, with their taxonomy, and the samples' variables."""
    rng = np.random.RandomState(0)  # whose draws no version of NumPy changes
    subject, week = np.repeat(range(_SUBJECTS), len(_WEEKS)), np.tile(_WEEKS, _SUBJECTS)
    diet = np.array(["control", "fibre", "protein"])[subject % 3]
    env = pd.DataFrame({"subject": [f"P{one + 1:02}" for one in subject], "diet": diet})
    env = env.assign(week=week, age=rng.randint(20, 70, _SUBJECTS)[subject])
    env.index = pd.Index(env["subject"] + "-w" + env["week"].astype(str), name="sample-id")

    families = [line.split() for line in _FAMILIES.splitlines()]
    paths = [("Bacteria", *one[:4], genus) for one in families for genus in one[4:]] * _VARIANTS
    shape = len(env), len(paths)
    logs = rng.normal(-1, 1.6, shape[1]) + rng.normal(0, 0.8, (_SUBJECTS, shape[1]))[subject]
    for cause, effects in _EFFECTS.items():
        dose = week / max(_WEEKS) if cause == "weeks" else diet == cause
        logs = logs + np.outer(dose, [effects.get(path[-1], 0) for path in paths])
    shares = np.exp(logs) * rng.gamma(1, size=shape)
    depths = rng.lognormal(8.3, 0.4, shape[0]) * np.where(rng.rand(shape[0]) < 0.03, 0.03, 1)
    counts = rng.poisson(depths[:, None] * shares / shares.sum(axis=1, keepdims=True))

    names = [f"ASV{number + 1}" for number in range(len(paths))]
    lineages = ("; ".join(map("{}__{}".format, "dpcofg", path)) for path in paths)
    return frame_of(counts, env.index, names, dict(zip(names, lineages, strict=True))), env
