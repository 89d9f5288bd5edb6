"""False positives and power of each test, on overdispersed counts with very uneven site totals."""

import argparse
import dataclasses
import warnings

import numpy as np
import pandas as pd

import ordination_xp as ox

SITES, SPECIES, PERMUTATIONS, LEVEL = 40, 30, 199, 0.05


@dataclasses.dataclass
class Study:
    """Species respond to `gradient` in every study, and to `x` only by a given effect."""

    rng: np.random.Generator

    def __post_init__(self):
        normal = self.rng.normal
        gradient, blocks = normal(size=SITES), np.repeat(np.arange(8), SITES // 8)
        self.env = pd.DataFrame(
            {
                "gradient": gradient,
                "x": normal(size=SITES),
                "linked": 0.7 * gradient + 0.7 * normal(size=SITES),
                "a": normal(size=SITES),
                "b": normal(size=SITES),
                "block": blocks.astype(str),
                "group": self.rng.permutation(np.arange(SITES) % 3).astype(str),
            }
        )
        self.traits = pd.DataFrame(normal(size=(SPECIES, 3)), columns=["t", "u", "v"])
        self.effort = self.rng.lognormal(sigma=1.5, size=(SITES, 1))

    def counts(self, *effects):
        """Draw a community; each effect is (site values, size), perhaps with the responses."""
        linear = self.rng.normal(size=SPECIES) + np.log(2)
        for values, size, *responses in effects:
            slopes = responses[0] if responses else self.rng.normal(size=SPECIES)
            linear = linear + size * np.outer(values, slopes)
        return pd.DataFrame(self.rng.negative_binomial(1, 1 / (1 + self.effort * np.exp(linear))))

    def real(self):
        return self.env["gradient"], 0.6

    def test(self, fit, **options):
        return ox.permutation_test(fit, PERMUTATIONS, seed=self.rng, **options)

    def cca(self, effect, formula="x + a + b", **options):
        counts = self.counts(self.real(), (self.env["x"], effect))
        return self.test(ox.cca(counts, self.env, formula), **options)

    def beside_gradient(self, effect, formula, **options):
        counts = self.counts(self.real(), (self.env["linked"], effect))
        return self.test(ox.cca(counts, self.env, formula), **options)

    def in_blocks(self, effect, design):
        level = self.rng.normal(size=8).repeat(SITES // 8)
        env = self.env.assign(x=level + 0.5 * self.env["x"])
        counts = self.counts((self.rng.normal(size=8).repeat(SITES // 8), 0.6), (env["x"], effect))
        return self.test(ox.cca(counts, env, "x"), design=design)

    def selection(self, effect):
        fit = ox.cca(
            self.counts(self.real(), (self.env["x"], effect)), self.env, "x + a + b + group"
        )
        return ox.forward_selection(fit, PERMUTATIONS, seed=self.rng, max_terms=1).steps[
            "p_adjusted"
        ]

    def with_traits(self, effect, method=ox.dc_ca, random="trait", **options):
        gradient, trait = self.env["gradient"], self.traits["t"]
        noise = self.real() if random == "trait" else (self.rng.normal(size=SITES), 0.6, trait)
        counts = self.counts(noise, (gradient, 1.5 * effect, trait))
        fit = method(counts, self.env[["gradient", "a"]], self.traits)
        return self.test(fit, **options)

    def coca(self, effect, same_effort=True, **options):
        response = self.counts((self.env["x"], effect), (self.env["a"], 0.3))
        self.effort = self.effort if same_effort else self.rng.permutation(self.effort)
        predictor = self.counts((self.env["x"], 0.6))
        return self.test(ox.coca(response, predictor, n_axes=1), **options).p_value

    def coca_second_axis(self, effect, sharpness):
        """Both communities differ between two habitats; the predictor by the given sharpness."""
        habitat = np.sign(self.env["gradient"])
        response = self.counts((habitat, 0.8), (self.env["x"], effect), (self.env["a"], 0.3))
        preferences = np.resize([1, -1], SPECIES)
        predictor = self.counts((habitat, sharpness, preferences), (self.env["x"], 0.6))
        return self.test(ox.coca(response, predictor, n_axes=2)).p_value[1:]

    def linear(self, effect, method):
        """Test a method for measurements on log counts; a third of the sites form each group."""
        values = (
            self.env["group"].astype(int) - 1
            if method in (ox.between, ox.discriminant)
            else self.env["x"]
        )
        counts = self.counts(self.real(), (values, effect))
        if method is ox.omi:
            return self.test(ox.omi(counts, self.env[["x", "a"]]))
        table = np.log1p(counts).iloc[:, : 8 if method is ox.discriminant else None]
        return self.test(
            method(
                table,
                self.env[["x", "a"]] if method in (ox.rda, ox.coinertia) else self.env["group"],
            )
        )


PARTIAL = "linked + Condition(gradient)"
# Each gives p-values, of which any at or under the level counts as a finding. A * marks a test
# that is not the default, to show why it is not.
SCENARIOS = {
    "CCA": lambda s, e: s.cca(e).p_value,
    "CCA, stopping early": lambda s, e: s.cca(e, stop_after=10).p_value,
    "CCA, first axis": lambda s, e: s.cca(e, by="axis", n_axes=1).p_value,
    "CCA, second axis after a real first": lambda s, e: s.cca(
        e, "gradient + x + a", by="axis", n_axes=2
    ).p_value[1:],
    "CCA, with a correlated covariate": lambda s, e: s.beside_gradient(e, PARTIAL).p_value,
    "CCA, term after a real one": lambda s, e: s.beside_gradient(
        e, "gradient + linked", by="term"
    ).p_value[1:],
    "CCA, margin beside a real term": lambda s, e: s.beside_gradient(
        e, "linked + gradient", by="margin"
    ).p_value[:1],
    "CCA, any species, max-T": lambda s, e: s.cca(e, "x", by="species").p_fwer,
    "CCA, any species, FDR": lambda s, e: s.cca(e, "x", by="species").p_fdr,
    "CCA, forward selection": lambda s, e: s.selection(e),
    "CCA in blocks, by the design": lambda s, e: s.in_blocks(e, ox.Design(blocks="block")).p_value,
    "CCA in blocks, permuted freely *": lambda s, e: s.in_blocks(e, None).p_value,
    "dc-CA, random traits": lambda s, e: s.with_traits(e).p_value,
    "dc-CA, random traits, sites only *": lambda s, e: s.with_traits(e, level="sites").p_value,
    "dc-CA, random environment": lambda s, e: s.with_traits(e, random="env").p_value,
    "dc-CA, random traits, first axis": lambda s, e: s.with_traits(e, by="axis", n_axes=1).p_value,
    "dc-CA, random traits, the gradient's term": lambda s, e: s.with_traits(e, by="term").p_value[
        :1
    ],
    "dc-CA, random traits, any pair, max-T": lambda s, e: (
        s.with_traits(e, by="fourth_corner").p_fwer
    ),
    "RLQ, random traits": lambda s, e: s.with_traits(e, ox.rlq).p_value,
    "CO-CA, first axis": lambda s, e: s.coca(e),
    "CO-CA, first axis, unrelated totals": lambda s, e: s.coca(e, same_effort=False),
    "CO-CA, first axis, `reweight=False` *": lambda s, e: s.coca(e, reweight=False),
    "CO-CA, second axis after a sharp first": lambda s, e: s.coca_second_axis(e, 2.5),
    "CO-CA, second axis after a blurred first": lambda s, e: s.coca_second_axis(e, 0.8),
    "RDA": lambda s, e: s.linear(e, ox.rda).p_value,
    "between groups": lambda s, e: s.linear(e, ox.between).p_value,
    "discriminant": lambda s, e: s.linear(e, ox.discriminant).p_value,
    "co-inertia": lambda s, e: s.linear(e, ox.coinertia).p_value,
    "OMI": lambda s, e: s.linear(e, ox.omi).p_value,
}


def rate(name, effect, studies, seed=0):
    """Return the share of simulated studies in which a scenario finds something."""
    rng = np.random.default_rng([seed, list(SCENARIOS).index(name)])
    with warnings.catch_warnings(action="ignore", category=ox.OrdinationWarning):
        found = [np.min(SCENARIOS[name](Study(rng), effect)) <= LEVEL for _ in range(studies)]
    return float(np.mean(found))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", help="run the scenarios whose names contain one of these"
    )
    parser.add_argument(
        "--studies", type=int, default=2000, help="without an effect; a quarter as many with"
    )
    parser.add_argument("--effect", type=float, default=0.4)
    options = parser.parse_args()
    error = 196 * (LEVEL * (1 - LEVEL) / options.studies) ** 0.5
    print(f"An exact test gives 5 ± {error:.1f} % false positives.\n")
    print("| test | false positives (%) | power (%) |\n| --- | --- | --- |")
    for name in SCENARIOS:
        if not options.names or any(part in name for part in options.names):
            size, power = (
                rate(name, 0, options.studies),
                rate(name, options.effect, options.studies // 4),
            )
            print(f"| {name} | {100 * size:.1f} | {100 * power:.0f} |", flush=True)


if __name__ == "__main__":
    main()
