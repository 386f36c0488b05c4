"""The keys of the quickstart's config, and the data that they name."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from ...models import glmm_data
from ...models.glmm_data import GroupedData
from ...models.responses import read_counts
from ...readers.reading import Reading
from ...readers.tables import read_table
from ...runner.config import Budget, DataConfig, Replicates

Method = Literal["ClippedCycling", "AdaptiveCycling", "Cycling", "Simple", "Multilevel", "IWAE"]
IDLE_WIDENING = 1.4


class Config(DataConfig):
    """See `configs/quickstart.toml` for what each key means."""

    response: str | None = None
    trials: str | None = None
    success: str | int | None = None
    group: str | None = None
    covariates: list[str] = Field(default_factory=list)
    factors: list[str] = Field(default_factory=list)
    numeric: list[str] = Field(default_factory=list)

    simulated_groups: Annotated[int, Field(ge=10, le=100_000)] = 200
    simulated_sd: Annotated[float, Field(ge=0, le=10)] = 2.0
    simulated_proposal: Literal["automatic", "prior"] = "automatic"

    methods: list[Method] = Field(default=["AdaptiveCycling", "Cycling", "IWAE"], min_length=1)
    budget: Budget = 8
    equal_draws: bool = False
    # Stored configs have this key, from when the study built its own proposal.
    widening: Annotated[float, Field(ge=1, le=10)] = IDLE_WIDENING
    steps: Annotated[int, Field(ge=10, le=10**6)] = 1000
    runs: Annotated[int, Field(ge=1, le=1000)] = 1
    learning_rate: Annotated[float, Field(gt=0)] = 0.05
    replicates: Annotated[Replicates, Field(le=10**6)] = 400

    @model_validator(mode="after")
    def _check_keys_agree(self) -> Self:
        if self.data is None and self.columns():
            raise ValueError("data: columns are named, but no file is. Set data to its path.")
        for key in ["response", "group"]:
            if self.data is not None and not getattr(self, key):
                raise ValueError(f"{key}: the value is missing. Set it to a column of the data.")
        if both := set(self.factors) & set(self.numeric):
            raise ValueError(f"factors: {both.pop()!r} is listed in numeric too. Choose one.")
        for key in ["response", "group"]:
            if getattr(self, key) in self.predictors():
                raise ValueError(f"covariates: {getattr(self, key)!r} is the {key}. Leave it out.")
        if len(set(self.methods)) < len(self.methods):
            raise ValueError("methods: a method is listed twice.")
        return self

    def trained(self) -> list[Method]:
        """The methods that drive Adam: the library's default, then those listed."""
        return ["ClippedCycling", *(name for name in self.methods if name != "ClippedCycling")]

    def draws_from_prior(self) -> bool:
        """Whether Adam's estimates draw each intercept from its prior."""
        return self.data is None and self.simulated_proposal == "prior"

    def predictors(self) -> list[str]:
        """The covariates, with any that are listed only as factors or as numeric."""
        return list(dict.fromkeys([*self.covariates, *self.factors, *self.numeric]))

    def columns(self) -> list[str]:
        """Every column that the config names."""
        return [*filter(None, [self.response, self.trials, self.group]), *self.predictors()]


def read_data(config: Config, reading: Reading) -> GroupedData:
    """Reads the config's data file, noting each choice that was made for the user."""
    assert config.data
    assert config.response
    assert config.group
    unmixed = [x for x in config.predictors() if x not in config.factors]
    unmixed += filter(None, [config.trials, config.response if config.success is None else None])
    table = read_table(config.data, config.columns(), reading, unmixed=unmixed)
    successes, trials = read_counts(table, config.response, config.trials, config.success)
    group, _ = glmm_data.read_groups(table, config.group)
    terms, factors, notes = {}, [], []
    for column in config.predictors():
        is_stated = column in [*config.factors, *config.numeric]
        is_guessed = not is_stated and glmm_data.looks_like_factor(table, column)
        if is_guessed or column in config.factors:
            terms.update(glmm_data.read_factor(table, column))
            factors.append(column)
        else:
            terms[column] = table.numbers(column)
        if is_guessed and table.has_numbers(column):
            notes.append(
                f"{column!r} holds a few whole-number codes, so it is fitted as a factor. For a "
                "single slope, list it under the key `numeric`."
            )
    notes += glmm_data.note_lookalikes(table, [config.group, *factors])
    return GroupedData(successes, trials, group, terms, notes)
