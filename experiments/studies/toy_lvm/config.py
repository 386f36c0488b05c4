"""The study's keys. `configs/toy_lvm.toml` says what each means."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from ...runner.config import Section, StudyConfig

# Every row's estimate is held in memory until its replicates are summarised.
_MOST_ESTIMATES = 10**7

Method = Literal[
    "Simple", "Cycling", "MVUE", "ClippedCycling", "AdaptiveCycling", "Multilevel", "IWAE"
]
Contender = Literal["IWAE", "Persistent", "ClippedCycling"]

# Cycling and MVUE take time that is quadratic in the budget.
_Budget = Annotated[int, Field(ge=2, le=2000)]
_Dimension = Annotated[int, Field(ge=1, le=100)]
_Replicates = Annotated[int, Field(ge=2, le=10**5)]
_Theta = Annotated[float, Field(ge=-100, le=100)]


class OneRow(Section):
    budget: _Budget
    replicates: _Replicates


class Fit(Section):
    methods: Annotated[list[Method], Field(min_length=1)]
    budget: _Budget
    start: _Theta
    steps: Annotated[int, Field(ge=1, le=10**4)]
    batch_size: Annotated[int, Field(ge=1, le=10**4)]
    # The loss has curvature 1/2, so gradient descent diverges from a rate of 4.
    learning_rate: Annotated[float, Field(gt=0, lt=4)]
    replicates: Annotated[int, Field(ge=2, le=1000)]


class EqualTime(Section):
    dimensions: Annotated[list[_Dimension], Field(min_length=1)]
    spread: Annotated[float, Field(gt=0, le=100)]
    budgets: Annotated[dict[Contender, list[_Budget]], Field(min_length=1)]
    learning_rates: Annotated[list[Annotated[float, Field(gt=0)]], Field(min_length=1)]
    seeds: Annotated[int, Field(ge=1, le=1000)]
    batch_size: Annotated[int, Field(ge=1, le=10**4)]
    seconds: Annotated[float, Field(gt=0)]
    steps: Annotated[int, Field(ge=1, le=10**8)]


class Config(StudyConfig):
    theta: _Theta
    rows: Annotated[int, Field(ge=1, le=10**5)]
    replicates: _Replicates
    dimensions: Annotated[list[_Dimension], Field(min_length=1)]
    budgets: Annotated[list[_Budget], Field(min_length=1)]
    high_dimension: _Dimension
    high_replicates: _Replicates
    one_row: OneRow
    fit: Fit
    equal_time: EqualTime | None = None

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        lists: dict[str, list] = {
            "budgets": self.budgets,
            "dimensions and high_dimension": [*self.dimensions, self.high_dimension],
            "fit.methods": self.fit.methods,
        }
        if self.equal_time:
            lists["equal_time.dimensions"] = self.equal_time.dimensions
        for name, values in lists.items():
            if len(set(values)) < len(values):
                raise ValueError(f"{name} must hold no value twice, but got {values}.")
        for name in "replicates", "high_replicates":
            if (estimates := self.rows * getattr(self, name)) > _MOST_ESTIMATES:
                raise ValueError(
                    f"rows × {name} must be at most {_MOST_ESTIMATES:,}, but it is {estimates:,}."
                )
        return self

    @property
    def end_budgets(self) -> list[int]:
        """The least budget and the greatest, if they differ."""
        return sorted({min(self.budgets), max(self.budgets)})
