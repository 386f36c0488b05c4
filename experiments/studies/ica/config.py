"""The keys of the `ica` config, which configs/ica.toml explains."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from ...models.ica.density import MAX_SOURCES
from ...runner.config import Budget, GridConfig, Replicates, Section

Gradient = Literal[
    "ClippedCycling", "AdaptiveCycling", "Cycling", "Simple", "Multilevel", "IWAE", "PlugIn"
]
Method = Literal[Gradient, "SAEM", "Persistent"]


class Simulation(Section):
    rows: Annotated[int, Field(ge=10, le=100_000)]
    noise: Annotated[float, Field(gt=0)]


class SGD(Section):
    batch: Annotated[int, Field(ge=1, le=10_000)]
    draws: Budget
    pilot: Budget
    learning_rate: Annotated[float, Field(gt=0)]
    reparameterise: bool


class SAEM(Section):
    burn_in: Annotated[int, Field(ge=0, le=10**7)]


class GradientCheck(Section):
    methods: list[Gradient]
    replicates: Replicates


class Config(GridConfig):
    sources: Annotated[int, Field(ge=1, le=MAX_SOURCES)]
    activity: Annotated[float, Field(gt=0, lt=1)]
    methods: Annotated[list[Method], Field(min_length=1)]
    repetitions: Annotated[int, Field(ge=1, le=10_000)]
    steps: Annotated[int, Field(ge=2, le=10**7)]
    timed: list[Method]
    simulation: Simulation
    sgd: SGD
    saem: SAEM
    gradient_check: GradientCheck

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.data is None and self.sources != 2:
            raise ValueError(
                "sources: the simulated images have 2. Set `data` to fit another number."
            )
        lists: dict[str, list] = {
            "methods": self.methods,
            "gradient_check.methods": self.gradient_check.methods,
        }
        for key, values in lists.items():
            if len(set(values)) < len(values):
                raise ValueError(f"{key} has the same value twice.")
        return self
