"""The price of unbiasedness in time and memory, as ratios within one run.

The yardstick is IWAE written by hand on the same sampler and budget: biased, but as fast as the
job can be. Run nothing else on the machine meanwhile.
"""

from functools import partial
from importlib.util import find_spec

from ...runner.context import Context
from ...runner.result import Result
from .config import Config
from .gradients import compare_gradients
from .interval_times import compare_with_scipy, interval_scaling
from .present import present
from .scaling import scaling
from .throughput import compare_with_numpy

__all__ = ["Config", "run"]

TIMES_COMPILING = True


def run(config: Config, context: Context) -> Result:
    units = {
        **{
            f"gradient/{case.name}": partial(
                compare_gradients, case, config.budget, config.compiles
            )
            for case in config.cases
            if not case.latent or find_spec("mlxtend")
        },
        **{f"numpy/{terms}": partial(compare_with_numpy, config, terms) for terms in config.terms},
    }
    if config.scaling.enabled:
        units["scaling"] = partial(scaling, config)
    if config.intervals.enabled:
        units["scipy/percentile"] = partial(compare_with_scipy, config.intervals, "percentile")
        units["scipy/bca"] = partial(compare_with_scipy, config.intervals, "bca")
        units["interval scaling"] = partial(interval_scaling, config.intervals)

    result = Result("Speed and memory, beside the biased estimate and other libraries")
    result.rows = context.all_rows(units, "Benchmarks")
    present(result)
    return result
