"""The results of the speed benchmark against their targets, as a table and a chart."""

import dataclasses

import numpy as np

from bench.jobs import Job

AGREEMENT = 1e-6
#: Compiled JAX may take this many times as long as NumPy.
JAX_ALLOWANCE = 2
HEADER = (
    "\n| job | workload | backend | ours (s) | peer | peer (s) | ratio (range) | target "
    "| answers differ by | product rate | first call adds (s) | peak MB |\n|" + " --- |" * 12
)


@dataclasses.dataclass
class Comparison:
    """One backend on one job. `runs` holds the rounds of each backend, and of the "peer"."""

    job: Job
    backend: str
    runs: dict

    def each_round(self, what, who=None):
        return np.array([run[what] for run in self.runs[who or self.backend]])

    def speed_ups(self, over="peer"):
        return self.each_round("seconds", over) / self.each_round("seconds")

    @property
    def difference(self):
        expected = self.each_round("answer", "peer")
        return np.abs((self.each_round("answer") - expected) / expected.max(initial=0)).max(
            initial=0
        )

    @property
    def agrees(self):
        return "peer" not in self.runs or self.difference <= AGREEMENT

    def target(self):
        if self.backend == "numpy":
            is_missed = "peer" in self.runs and np.median(self.speed_ups()) < self.job.target
            return f"{self.job.target:,}×" * bool(self.job.target) + ", missed" * int(is_missed)
        if "numpy" not in self.runs:
            return ""
        factor = 1 / np.median(self.speed_ups("numpy"))
        is_missed = self.backend == "jax" and factor > JAX_ALLOWANCE
        return f"{factor:.2f} of NumPy's time" + ", missed" * int(is_missed)

    def share(self):
        if not self.job.flops():
            return ""
        share = np.median(self.job.flops() / self.each_round("seconds") / self.each_round("rate"))
        is_missed = self.backend == "numpy" and share < self.job.target_share
        return f"{share:.0%}" + ", missed" * int(is_missed)

    def row(self):
        seconds, ratio, difference = self.each_round("seconds"), "", ""
        peer = "not installed" * bool(self.job.peer)
        if "peer" in self.runs:
            peer = _number(np.median(self.each_round("seconds", "peer")), 3)
            middle, low, high = map(_number, np.quantile(self.speed_ups(), [0.5, 0, 1]))
            ratio = f"{middle}× ({low}–{high})"
            difference = f"{self.difference:.0e}" + ", DISAGREE" * int(not self.agrees)
        first = max(np.median(self.each_round("first") - seconds), 0)
        return (
            f"| {self.job.title} | {self.job.workload} | {self.backend} | {np.median(seconds):.3g} "
            f"| {self.job.peer} | {peer} | {ratio} | {self.target()} | {difference} "
            f"| {self.share()} | {first:.2f} | {self.each_round('peak_mb').max():.0f} |"
        )


def _number(value, digits=2):
    return f"{value:,.0f}" if value >= 10 else f"{value:#.{digits}g}"


def draw_chart(comparisons, path):
    """Draw NumPy's ratios."""
    import matplotlib.pyplot as plt

    shown = [one for one in comparisons if one.backend == "numpy" and "peer" in one.runs]
    shown = [one for one in shown if one.job.target]
    if not shown:
        return
    names = [f"{one.job.title}, {one.job.workload} ({one.job.peer})" for one in shown]
    ratios = [np.median(one.speed_ups()) for one in shown]

    _, ax = plt.subplots(figsize=(7.5, 4.6), layout="constrained")
    bars = ax.barh(names, ratios, color="#0072B2", height=0.6, log=True)
    ax.bar_label(bars, [f"{_number(ratio)}×" for ratio in ratios], padding=3, fontsize=9)
    ax.set(xlabel="Times faster than the peer (NumPy, float64)", xlim=(1, 4 * max(ratios)))
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    plt.savefig(path, dpi=110)
