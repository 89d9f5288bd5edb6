"""Compare our answers with those of vegan, douconca and cocorresp on random studies.

It needs Rscript with those packages, permute and jsonlite. It fails on any difference that has no
entry in `EXPLAINED`, each of which stands with its reason in docs/from-r.md.
"""

import argparse
import collections
import dataclasses
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.distance import squareform

import ordination_xp as ox
from bench import random_studies
from ordination_xp.errors import muted
from ordination_xp.permutations.designs import Layout
from ordination_xp.tables.formula import parse
from ordination_xp.tables.labels import Labels

TOLERANCE = 1e-7
#: DCA's eigenvalue is found by iteration, which vegan stops sooner.
LOOSER = {"DCA eigenvalue": 1e-3}


@dataclasses.dataclass(frozen=True)
class Difference:
    """One answer of ours that is not R's. If we refuse the question, `ours` is the message."""

    study: dict
    name: str
    ours: np.ndarray | str
    theirs: np.ndarray

    @property
    def gap(self):
        """The largest difference, relative to R's largest value."""
        if isinstance(self.ours, str) or self.ours.shape != self.theirs.shape:
            return np.inf
        return np.abs(self.ours - self.theirs).max(initial=0) / np.abs(self.theirs).max(
            initial=1e-12
        )

    @property
    def terms(self):
        return parse(self.study["formula"], list(self.study["env"]))

    @property
    def has_covariates(self):
        return any(term.is_covariate for term in self.terms)

    def __str__(self):
        ours = self.ours if isinstance(self.ours, str) else self.ours[:5].round(5)
        about = f"{self.study['kind']} {self.name} [{self.study['formula']}]"
        return f"{about}: by {self.gap:.1e}; we have {ours}, and R has {self.theirs[:5].round(5)}"


def lacks_a_margin(one):
    """Say whether a factor's interaction has a margin that is only part of another term."""
    if one.study["kind"] == "coca":
        return False
    terms = [set(term.factors) for term in one.terms]
    margins = (term - {name} for term in terms for name in term & {"f", "g"} if len(term) > 1)
    return any(
        margin not in terms and sum(margin < term for term in terms) > 1 for margin in margins
    )


def omits_rows(one):
    """Say whether vegan's table of a partial model has only some of our rows."""
    if not (one.name.endswith("by margin") and one.has_covariates) or isinstance(one.ours, str):
        return False
    is_ours = np.isclose(one.theirs[:, None], one.ours, rtol=1e-5).any(axis=1)
    return len(one.theirs) < len(one.ours) and is_ours.all()


def repeats_a_covariate(one):
    """Say whether a covariate is also among the predictors of a dc-CA."""
    if one.study["kind"] != "dc_ca" or not one.name.startswith(("F of", "df of", "null F of")):
        return False
    key, columns = ("formula", "env") if "sites" in one.name else ("trait_formula", "traits")
    text, names = one.study[key], list(one.study[columns])
    covariates = {term.factors for term in parse(text, names) if term.is_covariate}
    predictors = parse(text.partition(" + Condition")[0], names)
    return any(term.factors in covariates for term in predictors)


EXPLAINED = {
    "vegan has other null values with covariates": lambda one: (
        one.name == "null F" and one.has_covariates
    ),
    "vegan's envfit has another R² with site weights": lambda one: (
        one.name == "envfit R2 of numbers" and one.study["kind"] == "cca" and one.gap < 0.1
    ),
    "vegan's tests by margin have about six digits": lambda one: (
        one.name.endswith("by margin") and one.gap < 1e-4
    ),
    "vegan's spatial medians have about three digits": lambda one: (
        one.name == "distances to the median" and one.gap < 0.01
    ),
    "vegan omits some interactions of a partial model by margin": omits_rows,
    "douconca counts a covariate that is also a predictor twice": repeats_a_covariate,
    "R drops columns of an interaction that lacks a margin": lacks_a_margin,
}


def first_axis(scores):
    axis = np.asarray(scores)[:, 0]
    return np.abs(axis) / np.linalg.norm(axis)


def null_f(test):
    """Return the F of each permutation. The response's inertia is the same for all of them."""
    df, residual_df = test.df[0], test.residual_df[0]
    whole = test.statistic[0] * (1 + residual_df / (df * test.f[0]))
    return test.null[:, 0] / df / ((whole - test.null[:, 0]) / residual_df)


def arrangements(study):
    n = len(study["community"])
    layout = Layout.of(ox.Design(**study["design"]), Labels.of(None, n), None)
    _, count, is_exact = layout.shuffler(0, 0, 10**9)
    return count + 1 if is_exact else None


def of_constrained(fit, env, permutations, unit):
    """Return what vegan's constrained fits have in common; its inertia is ours times `unit`."""

    def test(**options):
        return ox.permutation_test(fit, permutations, **options)

    def terms(by):
        return test(by=by).to_frame().query("df > 0")

    inertia = fit.inertia
    parts = [inertia.total, inertia.conditional, inertia.constrained, inertia.residual]
    return {
        "eigenvalues": lambda: unit * fit.eigenvalues,
        "inertia": lambda: unit * np.array(parts),
        "residual eigenvalue": lambda: unit * fit.residual_eigenvalues[0],
        "LC scores": lambda: first_axis(fit.scores("sites_lc")),
        "WA scores": lambda: first_axis(fit.scores("sites")),
        "species scores": lambda: first_axis(fit.scores("species")),
        "new LC scores": lambda: first_axis(fit.predict_scores("sites_lc", env[::-1])),
        "species-environment correlation": lambda: fit.species_env_correlations[0],
        "fitted": lambda: fit.fitted().iloc[0],
        "adjusted R2": lambda: fit.adjusted_r_squared,
        "F": lambda: test().f,
        "df": lambda: test().df,
        "null F": lambda: null_f(test()),
        "first axis F": lambda: test(by="axis", n_axes=1).f,
        "inertia by terms": lambda: unit * terms("term")["inertia"],
        "df by terms": lambda: terms("term")["df"],
        "inertia by margin": lambda: unit * terms("margin")["inertia"],
        "df by margin": lambda: terms("margin")["df"],
        "F by margin": lambda: terms("margin")["F"],
    }


def of_table(study, community, env, permutations):
    n, formula = len(community), study["formula"]
    if study["kind"] == "cca":
        fit, alone, unit = ox.cca(community, env, formula), ox.ca(community), 1
    else:
        table = ox.transform(community, study["transform"].replace("pa", "presence"))
        fit = ox.rda(table, env, formula, scale=study["scale"])
        alone = ox.pca(table, scale=study["scale"])
        unit = 1 if study["scale"] else n / (n - 1)

    def fitted():
        return ox.envfit(alone, env[["x", "z", "f"]], 1, scaling="species").to_frame()["R2"]

    def fractions():
        whole = ox.rda(table, env, "x + z + f", scale=study["scale"])
        return ox.varpart(whole, {"numbers": "x + z", "factor": "f"}, 0).fractions

    return of_constrained(fit, env, permutations, unit) | {
        "envfit R2 of numbers": lambda: fitted()[:2],
        "envfit R2 of a factor": lambda: fitted()["f"],
        "varpart": fractions,
        "DCA eigenvalue": lambda: ox.dca(community, n_axes=1).eigenvalues,
    }


def of_distances(study, community, env, permutations):
    added = {"pseudocount": 1} if study["metric"] == "aitchison" else {}
    given = ox.distances(community, study["metric"], **added)
    between = given / given.to_numpy().max()

    def permanova():
        table = ox.permanova(between, env, study["formula"], permutations).to_frame()
        return table[["R2", "F", "p"]].iloc[0]

    def to_centre(center):
        return ox.dispersion(between, env["f"], center=center).distances

    fit = ox.dbrda(between, env, study["formula"])
    return of_constrained(fit, env, permutations, len(env)) | {
        "distances": lambda: squareform(given, checks=False),
        "PERMANOVA": permanova,
        "distances to the centroid": lambda: to_centre("centroid"),
        "distances to the median": lambda: to_centre("median"),
    }


def of_traits(study, community, env, permutations):
    fit = ox.dc_ca(
        community,
        env,
        pd.DataFrame(study["traits"]),
        env_formula=study["formula"],
        trait_formula=study["trait_formula"],
        equal_site_weights=study["equal_site_weights"],
    )
    inertia = fit.inertia
    questions = {
        "eigenvalues": lambda: fit.eigenvalues,
        "inertia": lambda: [inertia.total, inertia.traits, inertia.env, inertia.constrained],
    }
    for level, matrix in permutations.items():

        def test(level=level, matrix=matrix):
            return ox.permutation_test(fit, matrix, level=level)

        questions[f"F of {level}"] = lambda test=test: test().f
        questions[f"df of {level}"] = lambda test=test: [*test().df, *test().residual_df]
        questions[f"null F of {level}"] = lambda test=test: null_f(test())
    return questions


def of_communities(study, community):
    predictor = pd.DataFrame(study["predictor"])
    fit = ox.coca(community, predictor, n_axes=3)
    symmetric = ox.coca(community, predictor, method="symmetric", n_axes=3)
    return {
        "explained response": lambda: fit.explained_response,
        "explained predictor": lambda: fit.explained_predictor,
        "species scores": lambda: first_axis(fit.scores("response_species")),
        "fitted": lambda: fit.fitted().iloc[0],
        "leave-one-out": lambda: ox.cross_validate(fit).fit_percent,
        "axis ratios": lambda: ox.permutation_test(fit, 1, scheme="paper").statistic,
        "eigenvalues": lambda: symmetric.eigenvalues,
    }


def questions_of(study, theirs):
    """Return, by name, a function for each of our answers, under the permutations that R drew."""
    community, env = pd.DataFrame(study["community"]), pd.DataFrame(study["env"])
    drawn = np.array(theirs.pop("permutations")) - 1
    if study["kind"] == "coca":
        return of_communities(study, community)
    if study["kind"] == "dc_ca":
        of_species = np.array(theirs.pop("permutations of species")) - 1
        return of_traits(study, community, env, {"sites": drawn, "species": of_species})
    # vegan moves the response's rows, and we move the predictors'.
    inverses = np.argsort(drawn, axis=1)
    return (of_distances if study["kind"] == "dbrda" else of_table)(study, community, env, inverses)


def answers(study, theirs):
    """Yield our answer beside R's, for each question that R answered."""
    try:
        questions = questions_of(study, theirs) | {"arrangements": lambda: arrangements(study)}
    except ox.InputError as error:
        yield Difference(study, "fit", str(error), np.empty(0))
        return
    for name, value in theirs.items():
        try:
            ours = questions[name]()
        except ox.InputError as error:
            ours = str(error)
        if ours is not None:
            ours = ours if isinstance(ours, str) else np.array(ours, float).ravel()
            yield Difference(study, name, ours, np.array(value, float).ravel())


def ask_r(studies):
    with tempfile.TemporaryDirectory() as folder:
        questions, answers = Path(folder, "studies.json"), Path(folder, "answers.json")
        questions.write_text(json.dumps(studies))
        script = Path(__file__).with_suffix(".R")
        subprocess.run(["Rscript", script, questions, answers], check=True, capture_output=True)
        return json.loads(answers.read_text())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=500)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    studies = [random_studies.study(options.seed, number) for number in range(options.studies)]
    counts, unexplained = collections.Counter(), []
    for number, (study, theirs) in enumerate(zip(studies, ask_r(studies), strict=True)):
        if "error" in theirs:
            counts[f"studies that R refuses ({study['kind']}: {theirs['error'][0]})"] += 1
            continue
        with muted():
            found = list(answers(study, theirs))
        for one in found:
            if one.gap <= LOOSER.get(one.name, TOLERANCE):
                counts["answers that agree"] += 1
            elif reason := next((text for text, holds in EXPLAINED.items() if holds(one)), None):
                counts[reason] += 1
            else:
                unexplained.append(f"{number} {one}")
    print(*(f"{count:6,} {what}" for what, count in counts.most_common()), sep="\n")
    print(f"{len(unexplained):6,} differences without a reason", *unexplained, sep="\n")
    return 1 if unexplained else 0


if __name__ == "__main__":
    sys.exit(main())
