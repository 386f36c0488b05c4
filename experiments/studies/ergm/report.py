"""The tables, metrics and figures of the posterior."""

from typing import NamedTuple

import numpy as np

from ...models.ergm.exact import Posterior
from ...runner.result import Result, Row
from . import figures
from .config import Config
from .weights import Weighted

_EXACT_Z = "same points, exact Z"
# Below this effective sample size, the report warns against its own numbers.
_LEAST_ESS = 20
# The ESS share of the paper's one run, and its mean count of negative weights among 1,024.
_PAPER = {"Simple": (0.06, 44 / 1024), "Cycling": (0.31, 18 / 1024)}


class Exact(NamedTuple):
    """The posterior by quadrature, and the importance sample that the exact Z would give."""

    posterior: Posterior
    sample: Weighted


def report_posterior(
    result: Result,
    samples: dict[str, Weighted],
    exchange: dict[int, np.ndarray],
    exact: Exact | None,
) -> None:
    """Each method's first repetition, beside the exchange algorithm and the exact answer."""
    first = next(iter(samples.values()))
    result.metrics |= {
        "log_evidence": first.log_evidence[0],
        "posterior_mean": first.mean[0],
        "posterior_sd": first.sd[0],
    }
    chains = {f"exchange, {flips:,} flips": draws for flips, draws in exchange.items()}
    weighted = samples | ({_EXACT_Z: exact.sample} if exact else {})
    rows = [_moments(name, x.log_evidence[0], x.mean[0], x.sd[0]) for name, x in weighted.items()]
    rows += [_moments(name, None, x.mean(axis=0), x.std(axis=0)) for name, x in chains.items()]
    if exact:
        _, _, log_evidence, mean, sd = exact.posterior
        rows.append(_moments("exact", log_evidence, mean, sd))
        result.metrics |= {
            "exact_log_evidence": log_evidence,
            "exact_posterior_mean": mean,
            "exact_posterior_sd": sd,
        }
    result.add_part("posterior", "The posterior and the evidence, from the first repetition", rows)

    panels = {name: (x.theta, x.normalised[0]) for name, x in samples.items()}
    panels |= {name: (x, np.full(len(x), 1 / len(x))) for name, x in chains.items()}
    result.add_figure(
        "posterior",
        figures.draw_posteriors(panels, first.theta, exact.posterior if exact else None),
        "Figures 4 and 10: weighted histograms of the posterior. A red cell has negative mass.",
    )
    if not (ess := first.ess_share[0] * len(first.theta)) >= _LEAST_ESS:
        result.notes.append(
            f"Do not trust the posterior or the evidence: the effective sample size is {ess:.1f}. "
            "Raise posterior.points, and exchange.flips for a better proposal."
        )


def report_repetitions(
    result: Result, config: Config, samples: dict[str, Weighted], exact: Exact | None
) -> None:
    """How the ESS, the negative weights and the evidence vary between repetitions."""
    first = next(iter(samples.values()))
    reference = exact.posterior.log_evidence if exact else float(np.nanmedian(first.log_evidence))
    evidence = {name: x.evidence_over(reference) for name, x in samples.items()}
    ess = {name: x.ess_share for name, x in samples.items()}
    rows = []
    for name, sample in samples.items():
        paper_ess, paper_negative = _PAPER.get(name, (None, None))
        row = {
            "method": name,
            "median ESS": np.median(ess[name]),
            "paper's ESS": paper_ess,
            "negative weights": sample.negative_share.mean(),
            "paper's negative": paper_negative,
            "evidence ratio": evidence[name].mean(),
            "its sd": evidence[name].std(ddof=1),
        }
        rows.append({key: x for key, x in row.items() if not (config.data and "paper" in key)})
    against = "exact evidence" if exact else "first method's median"
    title = (
        f"{config.posterior.repetitions} repetitions: shares of the points, and the ratio to the"
    )
    result.add_part("repetitions", f"{title} {against}", rows)
    ideal = (exact.sample.ess_share[0], exact.sample.evidence_over(reference)[0]) if exact else None
    result.add_figure(
        "repetitions",
        figures.draw_repetitions(ess, evidence, ideal),
        "Figure 5: one dot for each repetition. All have the same points θ, so they share the "
        "error of those points.",
    )


def describe_method(config: Config, log_runs: np.ndarray, first: Weighted) -> list[str]:
    """Notes on how the numbers were made, and how that differs from the paper."""
    spread = np.average(log_runs.std(axis=1, ddof=1), weights=np.abs(first.weights[0]))
    notes = [
        f"Over the posterior, one SMC run gives log Z with a standard deviation of {spread:.2f}. "
        "Above about 1, raise smc.length or smc.chains.",
        f"At each point, the methods and repetitions share a pool of {config.posterior.pool} SMC "
        "runs, with more if one needs them. No estimate uses a run twice, so each has the law "
        "that fresh runs would give. But the repetitions are dependent, and vary less than "
        "independent ones would.",
        "The exchange algorithm simulates each graph by a finite run of flips from the observed "
        "one. Such a run can miss the nearly complete graphs that take over as θ₂ grows, so its "
        "posterior can reach too far. Here it also serves as the pilot that places the proposal.",
    ]
    paper = (
        "The paper's posterior, near θ = (−3.27, 0.6), fits neither count of two-stars, so its "
        "proposal is not used, and its ESS and negative weights are for another target. It gives "
        "no value of the evidence, and has no exact answer to compare with."
    )
    return notes if config.data else [*notes, paper]


def _moments(name: str, log_evidence: float | None, mean: np.ndarray, sd: np.ndarray) -> Row:
    moments = {"mean θ₁": mean[0], "mean θ₂": mean[1], "sd θ₁": sd[0], "sd θ₂": sd[1]}
    return {"method": name, "log evidence": log_evidence, **moments}
