"""How biased are the estimates, and how often does a 95% interval hold the truth?

Each case fixes a population, samples it again and again with the service's own ranks under different seeds,
and compares every estimate with the true value. `make estimates` prints every result, draws the plot of
docs/estimates.md, and fails if a case falls short of the promise made there.
"""

import argparse
import math
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kreservoir.core import rank
from kreservoir.core.estimate import statistics
from kreservoir.core.estimate.statistics import Interval
from kreservoir.core.estimate.strata import Stratum

RECORDS = 10_000
TAIL = 0.025
MIN_COVERAGE = 0.92
MAX_MARKED = 0.1
ENOUGH_UNMARKED = 400
"""If nearly all intervals are marked unreliable, up to 50 times the runs are made to get this many others."""


class Case(NamedTuple):
    """`values` and `weights` name entries of `populations()`."""

    stat: str
    values: str = "gamma"
    weights: str | None = None
    share: float = 1.0
    """The share of the records that pass the filter."""
    k: int = 100
    keys: int = 1
    group: float = 1.0
    """The share of the records in the group, as with --by."""


class Outcome(NamedTuple):
    bias: float
    coverage: float
    """The share of the unmarked intervals that covered the true value, or NaN if all were marked."""
    marked: float
    """The share of the intervals that were marked unreliable."""
    unmarked: int


@cache
def populations() -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    gamma = rng.gamma(4, 25, RECORDS)
    return {
        "gamma": gamma,
        "unrelated": rng.gamma(4, 1, RECORDS),
        "lognormal 1": rng.lognormal(0, 1, RECORDS),
        "lognormal 2": rng.lognormal(0, 2, RECORDS),
        "Pareto 1.2": rng.pareto(1.2, RECORDS) + 1,
        "3 half-lives": 2 ** np.linspace(0, 3, RECORDS),
        "30 half-lives": 2 ** np.linspace(0, 30, RECORDS),
        "10 half-lives": 2 ** np.linspace(0, 10, RECORDS),
        "exponential": rng.exponential(1, RECORDS),
        "Pareto 1.5": rng.pareto(1.5, RECORDS) + 1,
        "Pareto 2.5": rng.pareto(2.5, RECORDS) + 1,
        "lognormal 1.5": rng.lognormal(0, 1.5, RECORDS),
    }


def simulate(case: Case, runs: int, enough: int = 0) -> Outcome:
    population = populations()
    values = population[case.values]
    matches = np.random.default_rng(1).permutation(RECORDS) < case.share * RECORDS
    among = np.random.default_rng(2).permutation(RECORDS) < case.group * RECORDS
    matches &= among
    log_weights = np.log(population[case.weights]) if case.weights else None
    truth, answer = _statistic(case.stat, values[matches], int(among.sum()))
    values = values * matches

    # Key i gets a share of the records in proportion to 1 / i.
    sizes = 1 / np.arange(1, case.keys + 1)
    keys = np.split(np.arange(RECORDS), (np.cumsum(sizes)[:-1] / sizes.sum() * RECORDS).astype(int))
    estimates, covered, unmarked = [], 0, 0
    for run in range(50 * runs):
        if run >= runs and not 0 < unmarked < enough:
            break
        drawn = run + 1
        hashes = rank.hashes(rank.salt(str(run), "simulation", 0), np.arange(RECORDS))
        strata = []
        for members in keys:
            chosen, probabilities = _sample(members, hashes, log_weights, case.k)
            strata.append(
                Stratum(len(members), probabilities, matches[chosen], values[chosen], among[chosen])
            )
        estimate, low, high, caveat = answer(strata)
        estimates += [] if estimate is None else [estimate]
        if caveat is None:
            unmarked += 1
            covered += low <= truth <= high
    coverage = covered / unmarked if unmarked else math.nan
    return Outcome(float(np.mean(estimates) / truth - 1), coverage, 1 - unmarked / drawn, unmarked)


def _sample(
    members: np.ndarray, hashes: np.ndarray, log_weights: np.ndarray | None, k: int
) -> tuple[np.ndarray, np.ndarray]:
    if len(members) <= k:
        return members, np.ones(len(members))
    if log_weights is None:
        return members[np.argpartition(hashes[members], k)[:k]], np.full(k, k / len(members))
    ranks = rank.weighted_ranks(hashes[members], log_weights[members])
    order = np.argpartition(ranks, k)
    chosen, threshold = members[order[:k]], ranks[order[k]]
    return chosen, np.array([rank.inclusion_probability(each, threshold) for each in log_weights[chosen]])


def _statistic(
    stat: str, values: np.ndarray, among: int
) -> tuple[float, Callable[[list[Stratum]], Interval]]:
    """Return the true value, and the function that estimates it."""
    match stat:
        case "count":
            return len(values), lambda strata: statistics.count(strata, TAIL)
        case "share" if among == RECORDS:
            return len(values) / among, lambda strata: statistics.share_of_all(strata, TAIL)
        case "share":
            return len(values) / among, lambda strata: statistics.share(strata, TAIL)
        case "sum":
            return math.fsum(values), lambda strata: statistics.total(strata, TAIL)
        case "mean":
            return values.mean(), lambda strata: statistics.mean(strata, TAIL, of_all=len(values) == RECORDS)
    share = float(stat[1:]) / 100
    truth = np.quantile(values, share, method="inverted_cdf")
    return truth, lambda strata: statistics.percentile(strata, share, TAIL)


def ordinary() -> Iterator[Case]:
    for weights in (None, "unrelated", "gamma"):
        yield Case("count", weights=weights, share=0.3)
        yield Case("share", weights=weights, share=0.3)
        yield Case("sum", weights=weights, share=0.3)
        yield Case("mean", weights=weights)
        yield Case("p50", weights=weights)
        yield Case("p90", weights=weights)
        yield Case("p99", weights=weights, k=1000)
    for stat in ("count", "share", "sum", "mean", "p50"):
        yield Case(stat, share=0.3, keys=20)
    yield Case("mean", "exponential")
    yield Case("sum", weights="3 half-lives")


def grouped() -> Iterator[Case]:
    for weights, keys in ((None, 1), ("unrelated", 1), (None, 20)):
        yield Case("share", weights=weights, keys=keys, share=0.3, group=0.4)
        for stat in ("count", "sum", "mean", "p50"):
            yield Case(stat, weights=weights, keys=keys, group=0.4)


def rare() -> Iterator[Case]:
    for weights in (None, "unrelated"):
        for stat in ("count", "sum", "mean", "p50"):
            for share in (0.005, 0.05):
                yield Case(stat, weights=weights, share=share)
    yield Case("count", share=0.005, keys=20)


def heavy() -> Iterator[Case]:
    for values in ("lognormal 1", "lognormal 2", "Pareto 1.2"):
        yield Case("sum", values)
        yield Case("sum", values, weights=values)
        yield Case("p90", values)
    yield Case("mean", "lognormal 2", weights="lognormal 2")
    for values in ("lognormal 1.5", "Pareto 1.5", "Pareto 2.5"):
        yield Case("sum", values)
    for values in ("lognormal 1", "lognormal 2", "Pareto 1.2"):
        yield Case("mean", values, k=1000)
    yield Case("sum", "lognormal 1", keys=20)
    yield Case("count", weights="lognormal 2", share=0.3)
    for weights in ("10 half-lives", "30 half-lives"):
        yield Case("sum", weights=weights)
        yield Case("mean", weights=weights)


ORDINARY = {"Ordinary questions": ordinary, "One group of several": grouped}
GROUPS = {**ORDINARY, "Rare filters": rare, "Heavy tails": heavy}


def _sampling(case: Case) -> str:
    if case.weights is None:
        return "uniform" if case.keys == 1 else f"uniform, total of {case.keys} keys"
    if case.weights == case.values:
        return "weighted by the value"
    if case.weights.endswith("half-lives"):
        return f"decayed over {case.weights}"
    return "weighted by another field" + f", {case.weights}" * (case.weights != "unrelated")


def table(outcomes: dict[Case, Outcome]) -> str:
    rows = [
        f"| {case.stat} | {case.values} | {_sampling(case)} | {case.k} | {case.share * 100:g}% "
        f"| {outcome.bias:+.1%} | {outcome.marked:.1%} "
        + (f"| {outcome.coverage:.1%} of {outcome.unmarked:,} |" if outcome.unmarked else "| |")
        for case, outcome in outcomes.items()
    ]
    head = "| statistic | values | sample | k | filter passes | bias | marked | coverage of the rest |"
    return "\n".join([head, "| --- " * 4 + "| ---: " * 4 + "|", *rows])


def plot(groups: dict[str, dict[Case, Outcome]]) -> str:
    """Draw an SVG with each case's coverage as a dot over the promised band, and its share marked."""

    def x(coverage: float) -> float:
        return round(440 + 1200 * (max(coverage, 0.8) - 0.8), 1)

    marks, y = [], 30
    for title, outcomes in groups.items():
        y += 22
        marks.append(f'<text x="10" y="{y}" font-weight="bold">{title}</text>')
        for case, outcome in outcomes.items():
            y += 14
            label = f"{case.stat} of {case.values}, {_sampling(case)}"
            label += f", {case.share * 100:g}% pass" * (case.share < 1)
            label += f", k = {case.k:,}" * (case.k != 100)
            colour = "#0072b2" if outcome.coverage >= MIN_COVERAGE else "#d55e00"
            marks += [
                f'<text x="20" y="{y}">{label}</text>',
                f'<path d="M440 {y - 4}H680" stroke="#0001"/>',
                f'<text x="765" y="{y}" text-anchor="end">{outcome.marked:.1%}</text>',
            ]
            if outcome.unmarked:
                marks.append(f'<circle cx="{x(outcome.coverage)}" cy="{y - 4}" r="4" fill="{colour}"/>')
    frame = [
        f'<rect width="780" height="{y + 15}" fill="white"/>',
        '<text x="10" y="25" font-size="14">How often an unmarked 95% interval covered the truth</text>',
        '<text x="765" y="25" text-anchor="end">marked</text>',
        f'<path d="M{x(MIN_COVERAGE)} 32H{x(1)}V{y + 5}H{x(MIN_COVERAGE)}z" fill="#d9f0e3"/>',
        f'<path d="M{x(0.95)} 32V{y + 5}" stroke="#777"/>',
        *(f'<text x="{x(n / 100)}" y="25" text-anchor="middle">{n}%</text>' for n in (80, 85, 90, 95, 100)),
    ]
    opening = (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 780 {y + 15}" width="780" '
        'font-family="sans-serif" font-size="11">'
    )
    return "\n".join([opening, *frame, *marks, "</svg>\n"])


def shortfalls(groups: dict[str, dict[Case, Outcome]]) -> Iterator[str]:
    for title, outcomes in groups.items():
        for case, outcome in outcomes.items():
            if outcome.coverage < MIN_COVERAGE:
                yield f"{case} covers only {outcome.coverage:.1%} of {outcome.unmarked:,}"
            if title in ORDINARY and outcome.marked >= MAX_MARKED:
                yield f"{case} is ordinary, but {outcome.marked:.1%} were marked"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000, help="samples drawn for each case")
    parser.add_argument("--plot", type=Path, help="write the SVG here")
    arguments = parser.parse_args()
    groups = {}
    for title, cases in GROUPS.items():
        groups[title] = {case: simulate(case, arguments.runs, ENOUGH_UNMARKED) for case in cases()}
        print(f"### {title}\n\n{table(groups[title])}\n", flush=True)
    if arguments.plot:
        arguments.plot.write_text(plot(groups))
    if problems := list(shortfalls(groups)):
        raise SystemExit("\n".join(problems))


if __name__ == "__main__":
    main()
