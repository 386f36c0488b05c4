"""What unbiasedness costs in variance, for every method, family of weights and budget.

Inefficiency is mean draws × mean squared error, over the delta method's variance for one draw.
Its limit for an unbiased estimator is 1.
"""

from functools import partial
from typing import Annotated, Literal

from pydantic import Field

from ...models.weight_families import FamilyName, family
from ...runner.config import Budget, Replicates, Section, StudyConfig
from ...runner.context import Context
from ...runner.methods import MethodName
from ...runner.result import Result
from .calibration import flag_rates
from .measure import Measurer
from .present import present


class Setting(Section):
    """One budget, with its replicates: for the default method, and for the others."""

    budget: Budget
    default_replicates: Replicates
    replicates: Replicates


class Config(StudyConfig):
    methods: Annotated[list[MethodName], Field(min_length=1)]
    families: Annotated[list[FamilyName], Field(min_length=1)]
    hard_families: list[FamilyName] = Field(default_factory=list)
    hard_methods: list[MethodName] = Field(default_factory=list)
    targets: Annotated[list[Literal["log", "reciprocal"]], Field(min_length=1)]
    settings: Annotated[list[Setting], Field(min_length=1)]
    calibration_families: list[FamilyName]
    calibration_replicates: Replicates


def run(config: Config, context: Context) -> Result:
    result = Result("Inefficiency: mean draws × mean squared error, over the least possible")
    families = {name: family(name) for name in [*config.families, *config.hard_families]}
    featured = "ClippedCycling" if "ClippedCycling" in config.methods else "AdaptiveCycling"
    # A repeated entry would name two units alike.
    settings = {setting.budget: setting for setting in config.settings}.values()
    for method in context.track(dict.fromkeys(config.methods), "Methods"):
        for setting in context.track(settings, "Budgets"):
            replicates = setting.default_replicates if method == featured else setting.replicates
            measurer = Measurer(method, setting.budget, replicates, config.targets, context.mesh)
            for name, weights in families.items():
                if name not in config.families and method not in config.hard_methods:
                    continue
                unit = f"{method}/{setting.budget}/{name}"
                rows = context.rows(unit, partial(measurer.measure, name, weights))
                result.rows += rows
                for row in rows:
                    result.add_flags(method, row)

    units = {
        f"flags/{name}": partial(flag_rates, name, config.calibration_replicates, context.mesh)
        for name in config.calibration_families
    }
    present(result, context.all_rows(units, "Flags"), featured)
    return result
