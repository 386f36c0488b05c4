"""The keys of the `vae` config, which configs/vae.toml explains."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from ...runner.config import GridConfig, Section

Objective = Literal["ELBO", "IWAE", "Unbiased", "PlugIn", "Persistent"]
Steps = Annotated[int, Field(ge=1, le=10**8)]
Draws = Annotated[int, Field(ge=1, le=10**5)]


class Start(Section):
    steps: Steps
    batch: Annotated[int, Field(ge=1, le=10_000)]
    learning_rate: Annotated[float, Field(gt=0)]


class Training(Start):
    seconds: Annotated[float, Field(gt=0)]
    budget: Annotated[Draws, Field(ge=2)]
    gradient_draws: Draws
    encoder_draws: Draws
    unbiased_budget: Annotated[Draws, Field(ge=4)] | None = None
    persistent_budget: Annotated[Draws, Field(ge=2)] = 8
    rounds: Annotated[int, Field(ge=0, le=100)] | None = None
    rate_factors: Annotated[tuple[Annotated[float, Field(gt=0)], ...], Field(min_length=1)] = (1.0,)

    @model_validator(mode="after")
    def _check_factors(self) -> Self:
        if len(set(self.rate_factors)) < len(self.rate_factors):
            raise ValueError("one of the rate_factors is listed twice.")
        return self


class Gradients(Section):
    images: Annotated[int, Field(ge=1, le=10_000)]
    keys: Annotated[int, Field(ge=2, le=10**6)]
    timed_keys: Annotated[int, Field(ge=1, le=10**4)]
    reference_keys: Annotated[int, Field(ge=2, le=10**4)]


class Judging(Section):
    budget: Annotated[Draws, Field(ge=4)]
    replicates: Annotated[int, Field(ge=2, le=1000)]


class Spread(Section):
    images: Annotated[int, Field(ge=2)]
    draws: Annotated[Draws, Field(ge=2)]


class Config(GridConfig):
    held_out: Annotated[int, Field(ge=2)]
    latent: Annotated[int, Field(ge=1, le=200)]
    hidden: Annotated[int, Field(ge=1, le=10_000)]
    depth: Annotated[int, Field(ge=1, le=20)] = 1
    binarise: Literal["once", "afresh"] = "once"
    objectives: list[Objective]
    seeds: Annotated[int, Field(ge=1, le=100)]
    start: Start
    training: Training
    judging: Judging
    spread: Spread
    gradients: Gradients | None = None

    @model_validator(mode="after")
    def _check_objectives(self) -> Self:
        if len(set(self.objectives)) < len(self.objectives):
            raise ValueError("objectives: one is listed twice.")
        if "Persistent" in self.objectives and self.binarise != "once":
            raise ValueError(
                'objectives: Persistent needs the same image at each visit. Set binarise = "once".'
            )
        return self
