"""The tests of one run of a command: of the fit, of a partition, and of fitted variables."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import ordination_xp as ox
from ordination_xp.cli.options import TestOptions
from ordination_xp.errors import InputError
from ordination_xp.fits.distance import DbrdaFit
from ordination_xp.inference.testing.procedures import procedures_of

if TYPE_CHECKING:
    from ordination_xp.cli.run import Run

#: The test options of a command that has none.
NO_TEST = TestOptions(permutations=0)


@dataclasses.dataclass
class Tests:
    """Runs the tests that the options ask for. Without a `seed`, the first draws one for all."""

    command: "Run"
    fit: ox.Fit
    #: The keywords `design`, and perhaps `species_design`.
    designs: dict[str, Any]
    client: Any
    seed: int | None

    @property
    def _shared(self) -> dict[str, Any]:
        return {"seed": self.seed, "client": self.client, **self.designs}

    def run(self) -> tuple[dict[str, ox.PermutationTest], ox.Partition | None]:
        """Run varpart, the permutation tests and envfit; return the tests and the partition."""
        command = self.command
        options = command.test
        follow_up = command.follow_up
        if command.bootstrap.bootstrap:
            # The bootstrap uses the design too, so these options are no request for a test.
            options = dataclasses.replace(options, subjects=None, blocks=None, plots=None)
        has_envfit = bool(follow_up.envfit or follow_up.envfit_traits)
        needs_draws = (
            has_envfit or follow_up.dispersion or follow_up.select or follow_up.select_traits
        )
        if options.permutations == 0 and (options != NO_TEST or needs_draws):
            raise InputError("--permutations 0 runs no test, so its options do not apply.")
        if options.term is not None and "pairs" not in (options.by or []):
            raise InputError("--term names the factor of --by pairs.")

        partition = None
        if follow_up.varpart:
            partition = self._varpart(follow_up.varpart)
            self.seed = partition.seed

        procedures = procedures_of(self.fit, command.name)
        requested = [str(by) for by in options.by or []]
        default = procedures.tests()[0]
        if options.stop_at is not None and "axis" not in [*requested, default]:
            raise InputError("--stop-at goes with --by axis.")
        # A test that the options ask for is tried even if the fit has none, so that the user is
        # told why. With --envfit, the options may be meant for that alone.
        has_options = options != TestOptions() or self.designs["design"].tree is not None
        is_requested = requested or (has_options and not has_envfit)
        kinds: list[str | None] = []
        if options.permutations and (is_requested or procedures.has_test()):
            has_no_model = command.test_alone is not None and not procedures.has_test()
            kinds = [*requested] if has_no_model else [None, *requested]

        tests: dict[str, ox.PermutationTest] = {}
        for by in kinds:
            if by not in tests:  # it may have been given twice, or be the fit's default test
                test = self._permutation_test(by, is_by_axis=(by or default) == "axis")
                tests[test.by or "overall"] = test
                self.seed = test.seed
        if follow_up.dispersion:
            tests["dispersion"] = self._dispersion(follow_up.dispersion)
        if follow_up.envfit:
            tests["envfit"] = self._envfit(follow_up.envfit)
            self.seed = tests["envfit"].seed
        if follow_up.envfit_traits:
            tests["envfit_traits"] = self._envfit_of_traits(follow_up.envfit_traits)
        return tests, partition

    def _permutation_test(self, by: str | None, *, is_by_axis: bool) -> ox.PermutationTest:
        """Run one test with the options that apply to it; `by=None` is the fit's default test."""
        options = self.command.test
        keywords: dict[str, Any] = self._shared | {
            "by": by,
            "scheme": options.scheme,
            "stop_after": None if by in ("species", "fourth_corner") else options.stop_after,
        }
        if by == "alone" and self.command.test_alone is not None:
            return self.command.test_alone(options.permutations, **keywords)
        checkpoint = options.checkpoint
        if checkpoint and by:  # each test needs a file of its own
            checkpoint = checkpoint.with_stem(f"{checkpoint.stem}-{by}")
        return ox.permutation_test(
            self.fit,
            options.permutations,
            term=options.term if by == "pairs" else None,
            stop_at=options.stop_at if is_by_axis else None,
            level=options.level,
            checkpoint=checkpoint,
            **keywords,
        )

    def _dispersion(self, column: str) -> ox.PermutationTest:
        """Test the spreads of some groups, in the distances and the design of the fit."""
        fit = self.fit.on_host()
        if not isinstance(fit, DbrdaFit):
            raise InputError(
                "--dispersion goes with the model of permanova or dbrda. For anything else, use "
                "the command dispersion."
            )
        distances = pd.DataFrame(np.sqrt(fit.gram.squares), fit.sites.index, fit.sites.index)
        groups = self.command.column(column)
        assert groups is not None
        spread = ox.dispersion(distances, groups.loc[distances.index])
        return ox.permutation_test(spread, self.command.test.permutations, **self._shared)

    def _varpart(self, definitions: list[str]) -> ox.Partition:
        """Partition the inertia among sets of terms, each defined as NAME=TERMS."""
        command = self.command
        sets = {}
        for definition in definitions:
            name, _, terms = definition.partition("=")
            if name in sets or not terms:
                raise InputError("Each --varpart must have its own name, as in soil='pH + N'.")
            sets[name] = terms
        options = {"side": command.follow_up.varpart_side, "scheme": command.test.scheme}
        return ox.varpart(self.fit, sets, command.test.permutations, **options, **self._shared)  # type: ignore[arg-type]

    def _envfit(self, formula: str) -> ox.EnvFit:
        """Fit the variables that --envfit names to the ordination, and test them."""
        command = self.command
        if command.env is None:
            raise InputError("--envfit needs --env.")
        env = command.without_left_out(command.env)
        design = self.designs["design"]
        if formula == ".":
            return self._fit_to_axes(command.without_design(env), design=design)
        return self._fit_to_axes(env, formula=formula, design=design)

    def _envfit_of_traits(self, path: str) -> ox.EnvFit:
        """Fit the traits in a file to the species' scores, and test them."""
        (traits,) = self.command.files.variables(path)
        return self._fit_to_axes(traits, kind="species", design=self.designs.get("species_design"))

    def _fit_to_axes(self, table: Any, **keywords: Any) -> ox.EnvFit:
        command = self.command
        return ox.envfit(
            self.fit,
            table,
            command.test.permutations,
            scaling=command.output.scaling or "sites",
            missing="drop",
            # Any other --scheme is meant for the test of the fit, and leaves envfit its default.
            scheme="weighted" if command.test.scheme == "weighted" else None,
            seed=self.seed,
            client=self.client,
            **keywords,
        )
