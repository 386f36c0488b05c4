"""What to time."""

from typing import Annotated, Literal

from pydantic import Field, model_validator

from ...runner.config import Budget, Replicates, Section, StudyConfig

Rows = Annotated[int, Field(ge=2, le=10**7)]
Rounds = Annotated[int, Field(ge=1, le=10_000)]
Peer = Literal[
    "NumPyro", "AdaptiveCycling", "Cycling", "Multilevel", "PlugIn", "Persistent", "Marginal"
]


class Case(Section):
    """A value and gradient over `rows` rows.

    The model is the toy one, or Poisson counts if `counts`, or a decoder if `hidden` > 0, or a
    trained VAE if `latent` > 0 too. With `spread`, the latent of the first two has that standard
    deviation, which is learnt, and the rows are drawn from the model. With `runs`, the rows are
    split among that many runs under `vmap`, each with its own parameters and key.
    `budget` and `compiles` are by default those of the whole config. Among the `peers`,
    "Persistent" is `persistent_log_likelihood`, and "Marginal" is `marginal_log_likelihood`.
    """

    name: str
    rows: Rows
    distance: Annotated[float, Field(ge=0)] = 1.0
    hidden: Annotated[int, Field(ge=0, le=100_000)] = 0
    signal: Annotated[float, Field(gt=0)] = 1.5
    latent: Annotated[int, Field(ge=0, le=10_000)] = 0
    training_steps: Annotated[int, Field(ge=1, le=10**7)] = 3000
    rounds: Rounds
    budget: Budget | None = None
    compiles: Rounds | None = None
    reference_budgets: Rounds = 32
    gradient_draws: list[Annotated[int, Field(ge=1, le=10**6)]] = Field(default_factory=list)
    peers: list[Peer] = Field(default_factory=list)
    counts: bool = False
    spread: Annotated[float, Field(gt=0, le=10)] | None = None
    runs: Rows | None = None

    @model_validator(mode="after")
    def _check_model(self) -> "Case":
        if self.latent and (not self.hidden or self.rows > 5000 or "NumPyro" in self.peers):
            raise ValueError("a VAE needs hidden > 0, at most 5,000 rows, and no NumPyro peer")
        if self.counts and (self.hidden or "NumPyro" in self.peers):
            raise ValueError("counts need hidden = 0, and no NumPyro peer")
        if self.spread and (self.hidden or "NumPyro" in self.peers):
            raise ValueError("spread needs hidden = 0, and no NumPyro peer")
        if "Marginal" in self.peers and not self.spread:
            raise ValueError("the Marginal peer needs a spread")
        if self.runs and self.rows % self.runs:
            raise ValueError(f"{self.rows} rows cannot be split evenly among {self.runs} runs")
        return self


class Scaling(Section):
    """The sizes that are each multiplied by ten."""

    enabled: bool
    rows: Rows
    replicates: Replicates
    rounds: Rounds


class Intervals(Section):
    enabled: bool
    rows: Rows
    resamples: Annotated[int, Field(ge=99, le=10**6)]
    rounds: Rounds


class Config(StudyConfig):
    budget: Budget
    compiles: Rounds
    cases: list[Case]
    terms: list[Annotated[int, Field(ge=2, le=10_000)]]
    replicates: Replicates
    numpy_replicates: Replicates
    rounds: Rounds
    scaling: Scaling
    intervals: Intervals
