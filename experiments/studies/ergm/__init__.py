"""An exponential random graph model: section 4.3 of Chopin, Crucinio and Singh."""

import numpy as np

from ...models.ergm.exact import MAX_NODES as MAX_EXACT_NODES
from ...runner.context import Context
from ...runner.result import Result, count_flags
from . import report, sampling
from .config import Config
from .fixed_theta import compare_at_fixed_theta
from .network import load_network
from .weights import Weighted

__all__ = ["Config", "run"]


def run(config: Config, context: Context) -> Result:
    network = load_network(config, context.reading)
    result = Result("An exponential random graph model", notes=[network.describe()])
    exchange = sampling.run_exchange(config, context, network)
    pilot = exchange[max(exchange)]
    design = sampling.choose_points(config, context, network, pilot)

    exact = None
    if len(network.names) <= MAX_EXACT_NODES:
        posterior, log_z = sampling.solve_exactly(config, context, network, pilot, design)
        sample = Weighted.of(design.theta, np.ones(1), design.log_factor - log_z[None])
        exact = report.Exact(posterior, sample)
    else:
        result.notes.append(f"Above {MAX_EXACT_NODES} nodes there is no exact answer to show.")

    estimates, log_runs = sampling.estimate_reciprocals(config, context, network, design)
    samples = {}
    for name, estimate in estimates.items():
        log_abs = design.log_factor + np.transpose(estimate.log_abs)
        samples[name] = Weighted.of(design.theta, np.transpose(estimate.sign), log_abs)
        result.add_flags(name, count_flags(estimate.status))
    report.report_posterior(result, samples, exchange, exact)
    report.report_repetitions(result, config, samples, exact)
    result.notes += report.describe_method(config, log_runs, samples[config.methods[0]])
    if config.data is None:
        compare_at_fixed_theta(config, context, result)
    return result
