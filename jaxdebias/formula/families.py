"""The laws of a response, given its linear predictor η and the family's own `extra` parameters."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.special import gammaln
from jax.scipy.stats import norm
from scipy import stats


def _cloglog(eta: jax.Array) -> tuple[jax.Array, jax.Array]:
    rate = jnp.exp(jnp.clip(eta, -300, 300))
    return jnp.log(-jnp.expm1(-rate)), -rate


# Each gives the logs of a chance and of its complement.
_CHANCES: dict[str, Callable[[jax.Array], tuple[jax.Array, jax.Array]]] = {
    "logit": lambda eta: (eta - (log := jax.nn.softplus(eta)), -log),
    "probit": lambda eta: (norm.logcdf(eta), norm.logcdf(-eta)),
    "cloglog": _cloglog,
}


class ResponseError(ValueError):
    """What the response must be, and the lines in which it is not."""


@dataclass(frozen=True)
class Family(abc.ABC):
    """A response is an array of lines by 1, or by 2 where the second column is a total."""

    link: str
    links: ClassVar[tuple[str, ...]] = ("log",)
    is_count: ClassVar[bool] = False
    is_discrete: ClassVar[bool] = True

    def __str__(self) -> str:
        name = next(name for name, kind in _FAMILIES.items() if isinstance(self, kind))
        return f"{name} with the {self.link} link"

    def read(self, columns: list[pd.Series]) -> np.ndarray:
        if len(columns) != 1:
            raise ResponseError('one column, since cbind needs family="binomial"', None)
        return _numbers(columns[0], is_count=self.is_count)[:, None]

    def start(self, y: np.ndarray) -> tuple[float, float, dict[str, float]]:
        """A rough intercept, a scale for the effects, and the extra parameters."""
        return float(np.log(y[:, 0].mean() + 1e-300 + self.is_count / len(y))), 1.0, {}

    @abc.abstractmethod
    def log_density(self, y: jax.Array, eta: jax.Array, extra: jax.Array) -> jax.Array: ...

    @abc.abstractmethod
    def law(self, y: np.ndarray, eta: np.ndarray, extra: np.ndarray) -> Any:
        """With SciPy's `cdf` and `ppf`."""

    def mean(self, eta: jax.Array, extra: jax.Array) -> jax.Array:
        return jnp.exp(eta)

    def bounds(self, extra: jax.Array) -> tuple[float, float]:
        """Of the mean."""
        return 0, np.inf


class Gaussian(Family):
    links, is_discrete = ("identity",), False

    def start(self, y: np.ndarray) -> tuple[float, float, dict[str, float]]:
        scale = float(y.std()) / 2 or 1.0
        return float(y.mean()), scale, {"log_sigma": np.log(scale)}

    def log_density(self, y: jax.Array, eta: jax.Array, extra: jax.Array) -> jax.Array:
        return norm.logpdf(y[:, 0], eta, jnp.exp(extra[0]))

    def law(self, y: np.ndarray, eta: np.ndarray, extra: np.ndarray) -> Any:
        return stats.norm(eta, np.exp(extra[0]))

    def mean(self, eta: jax.Array, extra: jax.Array) -> jax.Array:
        return eta

    def bounds(self, extra: jax.Array) -> tuple[float, float]:
        return -np.inf, np.inf


class Binomial(Family):
    """Its mean is the chance of a success."""

    links = tuple(_CHANCES)

    def read(self, columns: list[pd.Series]) -> np.ndarray:
        if len(columns) == 2:
            yes, no = (_numbers(column, is_count=True) for column in columns)
            return np.column_stack([yes, yes + no])
        if len(columns) == 1 and isinstance(columns[0].dtype, pd.CategoricalDtype):
            if len(levels := columns[0].cat.categories) != 2:
                raise ResponseError(f"two labels, but has {len(levels)}", None)
            columns = [columns[0].cat.codes]
        y = super().read(columns)[:, 0]
        if (is_wrong := (y != 0) & (y != 1)).any():
            raise ResponseError(
                "0 or 1, booleans, two labels, or cbind(successes, failures)", is_wrong
            )
        return np.column_stack([y, np.ones_like(y)])

    def start(self, y: np.ndarray) -> tuple[float, float, dict[str, float]]:
        return 0.0, 1.0, {}

    def log_density(self, y: jax.Array, eta: jax.Array, extra: jax.Array) -> jax.Array:
        (yes, total), (log_yes, log_no) = y.T, _CHANCES[self.link](eta)
        ways = gammaln(total + 1) - gammaln(yes + 1) - gammaln(total - yes + 1)
        return yes * log_yes + (total - yes) * log_no + ways

    def law(self, y: np.ndarray, eta: np.ndarray, extra: np.ndarray) -> Any:
        return stats.binom(y[:, 1].astype(int), np.asarray(self.mean(jnp.asarray(eta), extra)))

    def mean(self, eta: jax.Array, extra: Any) -> jax.Array:
        return jnp.exp(_CHANCES[self.link](eta)[0])

    def bounds(self, extra: jax.Array) -> tuple[float, float]:
        return 0, 1


class Poisson(Family):
    is_count = True

    def log_density(self, y: jax.Array, eta: jax.Array, extra: jax.Array) -> jax.Array:
        return y[:, 0] * eta - jnp.exp(eta) - gammaln(y[:, 0] + 1)

    def law(self, y: np.ndarray, eta: np.ndarray, extra: np.ndarray) -> Any:
        return stats.poisson(np.exp(eta))


class NegativeBinomial(Family):
    """Its variance is mean + mean² / size."""

    is_count = True

    def start(self, y: np.ndarray) -> tuple[float, float, dict[str, float]]:
        return *super().start(y)[:2], {"log_size": 0.0}

    def log_density(self, y: jax.Array, eta: jax.Array, extra: jax.Array) -> jax.Array:
        count, size, logit = y[:, 0], jnp.exp(extra[0]), eta - extra[0]
        ways = gammaln(count + size) - gammaln(size) - gammaln(count + 1)
        return ways + count * logit - (count + size) * jax.nn.softplus(logit)

    def law(self, y: np.ndarray, eta: np.ndarray, extra: np.ndarray) -> Any:
        return stats.nbinom(np.exp(extra[0]), 1 / (1 + np.exp(eta - extra[0])))


class Gamma(Family):
    is_discrete = False

    def read(self, columns: list[pd.Series]) -> np.ndarray:
        if ((y := super().read(columns)) <= 0).any():
            raise ResponseError("positive", y[:, 0] <= 0)
        return y

    def start(self, y: np.ndarray) -> tuple[float, float, dict[str, float]]:
        return *super().start(y)[:2], {"log_shape": 0.0}

    def log_density(self, y: jax.Array, eta: jax.Array, extra: jax.Array) -> jax.Array:
        shape, log = jnp.exp(extra[0]), jnp.log(y[:, 0])
        return shape * (scaled := log - eta + extra[0]) - jnp.exp(scaled) - log - gammaln(shape)

    def law(self, y: np.ndarray, eta: np.ndarray, extra: np.ndarray) -> Any:
        return stats.gamma(np.exp(extra[0]), scale=np.exp(eta - extra[0]))


class Ordinal(Family):
    """The chance of category k or lower is F(cut k - η). Categories count from 1."""

    links = tuple(_CHANCES)

    def read(self, columns: list[pd.Series]) -> np.ndarray:
        if len(columns) == 1 and isinstance(columns[0].dtype, pd.CategoricalDtype):
            if not columns[0].cat.ordered and columns[0].cat.categories.dtype.kind not in "iuf":
                raise ResponseError(
                    "numbers or an ordered categorical, since labels have no order", None
                )
            columns = [columns[0].cat.codes]
        levels, codes = np.unique(super().read(columns), return_inverse=True)
        if len(levels) < 2:
            raise ResponseError("of two categories or more", None)
        return codes.reshape(-1, 1) + 1.0

    def start(self, y: np.ndarray) -> tuple[float, float, dict[str, float]]:
        cuts = stats.norm.ppf([(y <= k).mean() for k in range(1, int(y.max()))])
        gaps = {f"log_gap[{k}]": np.log(gap) for k, gap in enumerate(np.diff(cuts), start=2)}
        return 0.0, 1.0, {"cut[1]": cuts[0]} | gaps

    def log_density(self, y: jax.Array, eta: jax.Array, extra: jax.Array) -> jax.Array:
        code, cuts = y[:, 0].astype(int) - 1, self.cuts(extra)
        padded = jnp.concat([cuts[:1] - 1, cuts, cuts[-1:] + 1])
        low, high = (_CHANCES[self.link](padded[code + side] - eta) for side in (0, 1))
        # The difference is taken in whichever tail is smaller, where it keeps its digits.
        large, small = jnp.where(
            high[0] < low[1], jnp.stack([high[0], low[0]]), jnp.stack([low[1], high[1]])
        )
        between = large + jnp.log(-jnp.expm1(jnp.minimum(small - large, -1e-300)))
        return jnp.where(code == 0, high[0], jnp.where(code == len(cuts), low[1], between))

    def law(self, y: np.ndarray, eta: np.ndarray, extra: np.ndarray) -> Any:
        return _Categories(np.asarray(self._below(jnp.asarray(eta), jnp.asarray(extra))))

    def mean(self, eta: jax.Array, extra: jax.Array) -> jax.Array:
        return 1 + (1 - self._below(eta, extra)).sum(axis=-1)

    def bounds(self, extra: jax.Array) -> tuple[float, float]:
        return 1, len(extra) + 1

    @staticmethod
    def cuts(extra: jax.Array) -> jax.Array:
        return jnp.cumsum(jnp.concat([extra[:1], jnp.exp(extra[1:])]))

    def _below(self, eta: jax.Array, extra: jax.Array) -> jax.Array:
        return jnp.exp(_CHANCES[self.link](self.cuts(extra) - eta[..., None])[0])


@dataclass(frozen=True)
class _Categories:
    below: np.ndarray

    def cdf(self, y: np.ndarray) -> np.ndarray:
        whole = np.pad(self.below, ((0, 0), (1, 1)), constant_values=(0, 1))
        return whole[np.arange(len(y)), y.astype(int)]

    def ppf(self, shares: np.ndarray) -> np.ndarray:
        return 1.0 + (self.below < shares[..., None]).sum(axis=-1)


_FAMILIES = {
    "gaussian": Gaussian,
    "binomial": Binomial,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "gamma": Gamma,
    "ordinal": Ordinal,
}


def read_family(name: Any, link: Any) -> Family:
    spellings = {key.replace("_", ""): kind for key, kind in _FAMILIES.items()} | {
        "nbinom2": NegativeBinomial
    }
    kind: Any = spellings.get("".join(filter(str.isalnum, str(name).lower())))
    if kind is None:
        raise ValueError(f"family must be one of {', '.join(_FAMILIES)}, but got {name!r}.")
    if link is not None and link not in kind.links:
        raise ValueError(f"The link of {name} must be {' or '.join(kind.links)}, but got {link!r}.")
    return kind(link or kind.links[0])


def _numbers(column: pd.Series, *, is_count: bool) -> np.ndarray:
    if column.dtype.kind not in "biuf":
        raise ResponseError("numbers, but holds labels", None)
    values = column.to_numpy(float)
    if (is_wrong := ~np.isfinite(values) | (is_count & ((values < 0) | (values % 1 != 0)))).any():
        raise ResponseError(
            "counts, which are whole and not negative" if is_count else "finite", is_wrong
        )
    return values
