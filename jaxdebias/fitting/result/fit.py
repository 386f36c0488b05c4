"""What `fit` and `fit_sampler` return."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import erfc

from ..._core.arguments import as_key, check_count, explain_tracing, listed
from ..._core.layout import Layout, flatten
from ..._core.parameters import parameter_names
from ..._core.tracing import PyTree
from ...intervals.functions import flat_function
from ...intervals.interval import Interval, assemble, check_level, critical_value, normal_summary
from ...latent.gaussian import working_dtype
from ...status import Status
from ..likelihood.protocol import generator_of
from ..model.parameters import on_host
from ..search.maximum import Maximum
from ..search.profile import profile_ends
from ..setting import Setting
from . import tables
from .posterior import Posterior
from .storage import Stored


class Latents(NamedTuple):
    """The posterior of z at the fitted parameters: pytrees like z, with rows on the first axis."""

    mean: PyTree
    sd: PyTree


class Live(NamedTuple):
    """The model and its data, for the questions that need more draws. It is never pickled."""

    maximum: Maximum
    posterior: Posterior | None
    dtype: Any
    setting: Setting


class ProfileInterval(Interval):
    """An `Interval`, with advice of its own."""

    __slots__ = ()

    @property
    def _advice(self) -> dict[Status, str]:
        return {
            Status.NOT_CONVERGED: "the profile found a higher maximum than the fit's, or could "
            "not place an end within its limit on work. Fit again from the point that its warning "
            "gave, or else with a smaller tolerance"
        }


@dataclass(frozen=True, eq=False)
class Fit(Stored):
    """A maximum-likelihood fit. `jd.check` reads its flags.

    It pickles without its model, so `profile` and `draws` are then unavailable.

    Attributes:
        params: The estimates, shaped like the starting parameters.
        stderr: Their standard errors. A parameter that is flagged `BOUNDARY` or `UNIDENTIFIED` has
            NaN, and one that was held has 0.
        mc_stderr: Their Monte Carlo errors: how far another key would move them.
        covariance: The inverse of the observed information, or the sandwich if `robust`, in the
            order of `ravel_pytree`. It is None, and `stderr` is NaN, if an `optimiser` fitted more
            than 100 parameters.
        log_likelihood: An estimate of the log-likelihood at `params`. Unless the fit is flagged
            `HIGH_VARIANCE`, any bias is under a tenth of its error.
        log_likelihood_stderr: Its Monte Carlo error. That includes rounding, and the little
            by which the search may have stopped short.
        latents: The posterior `mean` and `sd` of each row's z. A row of weight 0 has NaN. It is
            None from `fit_sampler`.
        status: Bit flags of `Status`.
        rows: The number of rows, or the sum of their weights.
        problems: For each flag that is set, the parameters or rows at fault, and the remedy.
        free_parameters: The number that were fitted, which is fewer than `params` holds if some
            were held or constrained.
        robust: How the sandwich took the weights, "counts" or "survey", if there is one.
        redundant_parameters: How many of the free ones add nothing to the others, as a column
            that is a combination of other columns does. They do not count in `aic`, `bic` or tests.
    """

    params: PyTree
    stderr: PyTree
    mc_stderr: PyTree
    covariance: np.ndarray | None = field(repr=False)
    log_likelihood: float
    log_likelihood_stderr: float
    latents: Latents | None = field(repr=False)
    status: Status
    rows: float
    problems: dict[Status, str] = field(default_factory=dict)
    # A fit that an earlier release pickled lacks what follows, and gets these defaults.
    free_parameters: int = 0
    robust: str | None = None
    _mc_covariance: np.ndarray | None = field(default=None, repr=False)
    _fingerprint: dict | None = field(default=None, repr=False)
    _live: Live | None = field(default=None, repr=False)
    redundant_parameters: int = 0
    _observations: dict | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        vars(self)["free_parameters"] = self.free_parameters or Layout.of(self.params).size

    @property
    def ok(self) -> bool:
        """Whether no flag is set."""
        return self.status == 0

    @property
    def aic(self) -> float:
        """Akaike's criterion: twice the identified parameters, less twice the log-likelihood."""
        return 2 * self._rank - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """Schwarz's criterion: as `aic`, with log n in place of the first 2.

        n is the number of independent rows, where lme4 takes the number of observations. If the
        data are all one row, it is that row's length.
        """
        return self._rank * math.log(self._bic_size) - 2 * self.log_likelihood

    def summary(self) -> str:
        """A table of the estimates, with the log-likelihood above it and any problems below."""
        return tables.as_text(*self._shown())

    def _repr_html_(self) -> str:
        return tables.as_html(*self._shown())

    def interval(self, g: Callable[[PyTree], PyTree], level: float = 0.95) -> Interval:
        """The delta-method interval for `g(params)`, such as a standard deviation or a ratio.

        It is flagged `UNDEFINED` where g depends on a parameter with no standard error, and
        `NOT_CONVERGED` if the fit is. Its `bias` is not estimated, and is zero.
        """
        if self.covariance is None:
            raise ValueError("This fit has too many parameters for a covariance, so no intervals.")
        with self._in_own_floats():
            level, (values, gradients, layout) = check_level(level), self._linearised(g)
            stderr = jnp.asarray(spread_of(gradients, self.covariance), values.dtype)
            numbers = normal_summary(values, stderr, jnp.zeros_like(stderr), level)
            found = assemble(numbers, layout, self._count, jnp.int32(self._failure))
        return jax.device_get(found) if self._is_on_host else found

    def table(
        self,
        g: Callable[[PyTree], PyTree] | None = None,
        level: float = 0.95,
        *,
        exponentiate: bool = False,
        null: float = 0.0,
    ) -> dict[str, Any]:
        """The estimates, or those of `g(params)`, as a dict of columns for `pandas.DataFrame`.

        The columns are `term`, `estimate`, `std_error`, `statistic`, `p_value`, `conf_low`,
        `conf_high` and `mc_error`. The test and the interval are Wald's.

        Args:
            g: A function of the parameters.
            level: The coverage of the interval.
            exponentiate: Whether to exponentiate the estimate and the interval's ends, as for an
                odds ratio or a standard deviation. The test and both errors stay those of the log.
            null: The value that is tested, before any exponentiating.
        """
        margin, shown = critical_value(check_level(level)), self.params
        values, stderr, mc_stderr = map(on_host, (self.params, self.stderr, self.mc_stderr))
        if g is not None:
            with self._in_own_floats():
                found, gradients, layout = self._linearised(g)
            values, mc_covariance = np.asarray(found, np.float64), self._mc_covariance
            shown = jax.eval_shape(layout.unflatten, jax.ShapeDtypeStruct(found.shape, jnp.float32))
            stderr = spread_of(gradients, self.covariance)
            mc_stderr = spread_of(
                gradients, mc_stderr**2 if mc_covariance is None else mc_covariance
            )
        statistic = (values - null) / np.where(stderr > 0, stderr, np.nan)
        placed = np.stack([values, values - margin * stderr, values + margin * stderr])
        with np.errstate(over="ignore"):
            estimate, low, high = np.exp(placed) if exponentiate else placed
        return {
            "term": parameter_names(shown, "params" if g is None else "g"),
            "estimate": estimate,
            "std_error": stderr,
            "statistic": statistic,
            "p_value": erfc(np.abs(statistic) / math.sqrt(2)),
            "conf_low": low,
            "conf_high": high,
            "mc_error": mc_stderr,
        }

    def profile(self, name: str, level: float = 0.95) -> Interval:
        """The profile-likelihood interval of one parameter, named as `summary` prints it.

        It suits a variance far better than Wald's. An end is the parameter's limit, which may be
        infinite, if the likelihood never falls enough on that side. It trusts the model, so
        `robust` does not change it. If it meets a higher point than the fit's, it warns, gives that
        point, and is flagged `NOT_CONVERGED`.
        """
        names, margin = parameter_names(self.params), critical_value(check_level(level))
        if name not in names:
            raise ValueError(f"There is no parameter {name!r}. They are {listed(names, 50)}.")
        live, index = self._with_model("profile"), names.index(name)
        if live.maximum.state is None or self._failure:
            raise ValueError("profile needs a fit that converged, and that has standard errors.")
        with live.setting.entered():
            *ends, status = profile_ends(live.maximum.state, live.maximum, index, margin**2 / 2)
        numbers = [on_host(self.params)[index], *ends, on_host(self.stderr)[index], 0]
        estimate, low, high, stderr, bias = (jnp.asarray(x, live.dtype) for x in numbers)
        return ProfileInterval(
            estimate, low, high, stderr, bias, jnp.int32(status), jnp.int32(self._count)
        )

    def draws(self, key: jax.Array, n: int, data: PyTree = None) -> PyTree:
        """Draws of each row's z from its posterior at the fitted parameters, by resampling.

        Args:
            key: A PRNG key, typed or legacy.
            n: The draws for each row.
            data: New rows to draw for, in place of those that were fitted. One whose mask is all
                false has no observations, and so gives draws for a new group.

        Returns:
            A pytree like z, with leading axes (n, rows).
        """
        generator, n = generator_of(as_key(key)), check_count("n", n, least=1)
        if self.latents is None:
            raise ValueError("A fit from fit_sampler has no z to draw: the sampler keeps it.")
        live = self._with_model("draws")
        assert live.posterior
        with live.setting.entered():
            posterior = live.posterior if data is None else live.posterior.on_new_rows(data)
            found = posterior.draws(generator, n)
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, live.dtype), found)

    @property
    def _count(self) -> int:
        return min(round(self.rows), 2**31 - 1)

    @property
    def _rank(self) -> int:
        return self.free_parameters - self.redundant_parameters

    @property
    def _bic_size(self) -> float:
        shapes = [shape for shape, _ in (self._fingerprint or {}).values() if shape[1:]]
        return max((shape[1] for shape in shapes), default=1) if self.rows == 1 else self.rows

    @property
    def _is_wide(self) -> bool:
        return any(np.asarray(x).dtype == np.float64 for x in jax.tree.leaves(self.params))

    @property
    def _is_on_host(self) -> bool:
        """Whether it is in float64 though JAX is not."""
        return self._is_wide and jax.dtypes.canonicalize_dtype(float) != np.float64

    def _in_own_floats(self) -> contextlib.AbstractContextManager:
        return jax.enable_x64(True) if self._is_on_host else contextlib.nullcontext()

    @property
    def _failure(self) -> int:
        return int(self.status & Status.NOT_CONVERGED)

    def _with_model(self, name: str) -> Live:
        if self._live is None:
            raise ValueError(
                f"{name} needs the model and its data, which a pickled Fit leaves behind. Fit it "
                "again, starting from fit.params."
            )
        return self._live

    def _linearised(self, g: Callable[[PyTree], PyTree]) -> tuple[jax.Array, np.ndarray, Layout]:
        dtype = working_dtype(self.params)
        flat, layout = flat_function(explain_tracing("g", g), Layout.of(self.params), dtype)
        theta = flatten(self.params, dtype)
        return flat(theta), np.asarray(jax.jacrev(flat)(theta), np.float64), layout

    def _shown(self) -> tuple[list[str], list[tuple], list[str]]:
        names = parameter_names(self.params)
        above = [
            f"Maximum likelihood: {self.rows:,.10g} rows, {len(names):,} parameters",
            f"Log-likelihood {self.log_likelihood:.2f} (MC error {self.log_likelihood_stderr:.2g})"
            f", AIC {self.aic:.1f}",
        ]
        if self.robust:
            weights = ", with survey weights" if self.robust == "survey" else ""
            above.append(f"Sandwich standard errors, clustered by row{weights}")
        columns = map(on_host, (self.params, self.stderr, self.mc_stderr))
        below = [f"{flag.name}: {message}." for flag, message in self.problems.items()]
        return above, list(zip(names, *columns, strict=True)), below


def spread_of(gradients: np.ndarray, covariance: np.ndarray | None) -> np.ndarray:
    """Standard errors by the delta method, from a covariance or from its diagonal alone."""
    if covariance is None:
        return np.full(len(gradients), np.nan)
    known, is_whole = np.nan_to_num(covariance), covariance.ndim == 2
    variances = ((gradients @ known if is_whole else gradients * known) * gradients).sum(axis=1)
    is_unknown = np.isnan(np.diag(covariance) if is_whole else covariance)
    return np.where((gradients[:, is_unknown] != 0).any(axis=1), np.nan, np.sqrt(np.abs(variances)))
