"""The grid of settings in which tests are checked, and a simulated study in each."""

import dataclasses

import numpy as np
import pandas as pd

import ordination_xp as ox
from bench.scenarios import counts, expected

PERMUTATIONS = 99


@dataclasses.dataclass(frozen=True)
class Cell:
    """`size` is that of the negative binomial, or None for Poisson counts."""

    size: float | None
    effort: str
    species: int
    sites: int
    gradient: bool

    def __str__(self):
        noise = "Poisson" if self.size is None else f"size {self.size:g}"
        gradient = ", gradient" * self.gradient
        return f"{noise}, {self.effort} effort, {self.sites} × {self.species}{gradient}"


#: Every pair of settings occurs together in at least one cell.
GRID = [
    Cell(None, "equal", 30, 20, False),
    Cell(1, "equal", 300, 40, True),
    Cell(0.3, "equal", 30, 100, True),
    Cell(0.3, "equal", 300, 20, False),
    Cell(None, "independent", 300, 40, False),
    Cell(1, "independent", 30, 100, False),
    Cell(0.3, "independent", 30, 20, True),
    Cell(None, "independent", 30, 40, True),
    Cell(None, "shared", 30, 100, True),
    Cell(1, "shared", 300, 20, True),
    Cell(0.3, "shared", 30, 40, False),
    Cell(None, "shared", 30, 40, False),
    Cell(None, "following", 300, 100, False),
    Cell(1, "following", 30, 20, False),
    Cell(0.3, "following", 300, 40, True),
    Cell(1, "following", 30, 40, True),
]


def bray(community):
    return ox.distances(ox.transform(community, "total"), "bray")


def dbrda(community, env, formula=None):
    return ox.dbrda(bray(community), env, formula)


def rarefied(community, env, formula):
    return dbrda(ox.rarefy(community, seed=1), env, formula)


class Study:
    """One survey. Species respond to what is tested only by `effect`, whatever else goes on."""

    def __init__(self, cell, effect, rng):
        self.cell, self.effect, self.rng = cell, effect, rng
        n, normal = cell.sites, rng.normal
        real = normal(size=n)
        self.env = pd.DataFrame(
            {
                "x": normal(size=n),
                "a": normal(size=n),
                "real": real,
                "linked": 0.7 * real + 0.7 * normal(size=n),
                "habitat": rng.permutation(np.arange(n) % 2 * 2.0 - 1),
                "group": rng.permutation(np.arange(n) % 3).astype(str),
                "block": np.arange(n) // 5,
            }
        )
        self.traits = pd.DataFrame(normal(size=(cell.species, 2)), columns=["t", "u"])
        self.shared_effort = rng.lognormal(1, 1, n)

    def community(self, *effects, follows="x", shift=0):
        """Draw counts; each effect is (site values, size), perhaps with the species' responses.

        Effort that follows a predictor is 5 times as high at +1 as at -1.
        """
        cell, rng = self.cell, self.rng
        shift = shift + np.zeros((cell.sites, cell.species))
        for values, size, *slopes in [*effects, (rng.normal(size=cell.sites), 0.5 * cell.gradient)]:
            shift += size * np.outer(values, slopes or rng.normal(size=cell.species))
        followed = np.asarray(self.env[follows] if isinstance(follows, str) else follows)
        effort = {
            "equal": np.full(cell.sites, 4.0),
            "independent": rng.lognormal(1, 1, cell.sites),
            "shared": self.shared_effort,
            "following": rng.lognormal(1, 0.3, cell.sites) * 5 ** (followed / 2),
        }[cell.effort]
        return counts(rng, expected(rng, effort, shift), cell.size)

    def test(self, fit, **options):
        return ox.permutation_test(fit, PERMUTATIONS, seed=self.rng, **options)

    def plain(self):
        return self.community((self.env["x"], self.effect))

    def overall(self, formula="x + a", method=ox.cca, **options):
        return self.test(method(self.plain(), self.env, formula), **options)

    def second_axis(self):
        community = self.community((self.env["habitat"], 0.8), (self.env["x"], self.effect))
        fit = ox.cca(community, self.env, "habitat + x + a")
        return self.test(fit, by="axis", n_axes=2).p_value[1]

    def beside_a_real_term(self, formula, tested="linked", method=ox.cca, **options):
        effects = (self.env["real"], 0.6), (self.env[tested], self.effect)
        fit = method(self.community(*effects, follows=tested), self.env, formula)
        return self.test(fit, **options).p_value[0]

    def selection(self):
        fit = ox.cca(self.plain(), self.env, "x + a + group")
        return ox.forward_selection(fit, PERMUTATIONS, seed=self.rng, max_terms=1).steps[
            "p_adjusted"
        ]

    def by_block(self):
        """Return values, and shifts of the species, that are the same within each block."""
        blocks = self.env["block"]
        values = self.rng.normal(size=(blocks.max() + 1, 1 + self.cell.species))[blocks]
        return values[:, 0], 0.6 * values[:, 1:]

    def in_blocks(self, design):
        level, shift = self.by_block()
        x = 0.7 * (level + self.env["x"])
        community = self.community((x, self.effect), follows=x, shift=shift)
        return self.test(ox.cca(community, x), design=design).p_value

    def visits(self):
        """Return subjects with 2 to 4 visits, and a function that draws their differences."""
        subjects = round(self.cell.sites / 3.3)
        later = 2 * subjects + self.rng.permutation(2 * subjects)[: self.cell.sites - 2 * subjects]
        visit, subject = np.divmod(np.r_[: 2 * subjects, later], subjects)
        day = (visit - 1.5) / 1.1
        env = pd.DataFrame({"subject": subject, "treatment": subject % 2 * 2.0 - 1, "day": day})

        def own():
            levels, drifts = self.rng.normal(size=(2, subjects, self.cell.species))[:, subject]
            return 0.6 * levels + 0.3 * drifts * day[:, None]

        return env.assign(time=visit.astype(str)), own

    def repeated(self, row, real=None, method=ox.cca, **options):
        """Test a row of `treatment * time`, while the main effect named `real` is there."""
        env, own = self.visits()
        values = {"treatment": env.treatment, "time": env.day, "model": env.treatment + env.day}
        tested = values.get(row, env.treatment * env.day)
        effects = [(tested, self.effect), *([(values[real], 0.4)] if real else [])]
        follows = env.day if row == "time" else env.treatment
        fit = method(
            self.community(*effects, follows=follows, shift=own()), env, "treatment * time"
        )
        by = None if row == "model" else "type2"
        test = self.test(fit, by=by, design=ox.Design(subjects="subject"), **options)
        return test.p_value[test.rows == row]

    def with_traits(self, method=ox.dc_ca, random="traits", **options):
        """Species respond to x regardless of their traits, or traits matter but x does not."""
        x, trait = self.env["x"], self.traits["t"]
        noise = (x, 0.6) if random == "traits" else (self.rng.normal(size=len(x)), 0.6, trait)
        community = self.community(noise, (x, self.effect, trait))
        traits = self.traits.rename(index="sp{}".format).loc[community.columns]
        return self.test(method(community, self.env[["x", "a"]], traits), **options)

    def coca(self, axis=1, shift=lambda: 0, follows="a", **options):
        """Both communities follow x by the effect; before a second axis, both differ by habitat."""
        effects = (self.env["x"], self.effect), (self.env["habitat"], 0.8 * (axis - 1))
        tables = (self.community(*effects, follows=follows, shift=shift()) for _ in range(2))
        return self.test(ox.coca(*tables, n_axes=axis), **options).p_value[-1]

    def coca_of_subjects(self):
        env, own = self.visits()
        return self.coca(shift=own, follows=env.treatment, design=ox.Design(subjects=env.subject))

    def coca_in_blocks(self):
        shift = self.by_block()[1]
        return self.coca(shift=lambda: shift, design=ox.Design(blocks=self.env["block"]))

    def linear(self, method):
        """To these methods a change in totals is an effect, so effort follows another variable."""
        has_groups = method in (ox.between, ox.discriminant)
        values = self.env["group"].astype(int) - 1 if has_groups else self.env["x"]
        table = self.community((values, self.effect), follows="real")
        if method is not ox.omi:
            table = np.log1p(table).iloc[:, : 8 if method is ox.discriminant else None]
        return self.test(method(table, self.env["group" if has_groups else ["x", "a"]])).p_value

    def beside_a_far_level(self, method):
        """Of three levels one is far from the other two, whose pair is tested."""
        level = self.rng.permutation(np.arange(self.cell.sites) % 3)
        effects = (level == 0, 1.5), (level == 1, 2 * self.effect)
        community = self.community(*effects, follows=2.0 * (level == 1) - 1)
        test = self.test(method(community, pd.DataFrame({"level": level.astype(str)})), by="pairs")
        return test.p_value[2]

    def dispersion(self, shares=(0.5, 0.5), **options):
        """The groups' centres are the same. The effect scatters the sites of the first."""
        n = self.cell.sites
        group = self.rng.permutation(np.arange(n) < shares[0] * n)
        scatter = 3 * self.effect * group[:, None] * self.rng.normal(size=(n, self.cell.species))
        community = self.community(follows=2.0 * group - 1, shift=scatter)
        return self.test(ox.dispersion(bray(community), group, **options)).p_value

    def envfit(self):
        env = self.env[["x", "a", "group"]]
        return ox.envfit(ox.ca(self.plain(), n_axes=2), env, PERMUTATIONS, seed=self.rng).p_fwer

    def varpart(self):
        effects = (self.env["real"], 0.6), (self.env["linked"], self.effect)
        table = ox.transform(self.community(*effects, follows="linked"), "hellinger")
        sets = {"tested": "linked + a", "other": "real"}
        fit = ox.rda(table, self.env, "linked + a + real")
        return ox.varpart(fit, sets, PERMUTATIONS, seed=self.rng).tests.p_value[0]
