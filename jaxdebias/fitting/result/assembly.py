"""Takes a maximum to the user's terms: their parameters and their types."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._core.columns import warn
from ..._core.layout import Layout
from ..._core.tracing import PyTree
from ...status import Status
from ..likelihood.pooling import Pooled
from ..model.problems import Problem, explain
from ..search.maximum import Maximum, evaluate
from ..setting import Setting
from .fit import Fit, Latents, Live
from .posterior import Posterior
from .robust import sandwich

# A fit ends about this share of its tolerance from the top, even where its draws are exact.
_SHORTFALL = 0.3


class Settings(NamedTuple):
    """`dtype` is that of the results."""

    robust: str | None
    dtype: Any
    setting: Setting


class Evaluated(NamedTuple):
    """A maximum, its log-likelihood, all its problems, and a pilot's moments of z."""

    maximum: Maximum
    posterior: Posterior | None
    pilot: Pooled
    value: float
    error: float
    problems: list[Problem]

    @classmethod
    def of(cls, maximum: Maximum, tolerance: float, posterior: Posterior | None) -> "Evaluated":
        point, features = maximum.point, None
        if posterior and not posterior.show:
            point, features = posterior.likelihood.for_posterior(point), "moments"
        pilot, found, problems = evaluate(maximum, point, tolerance, features)
        problems = point.likelihood.model_problems + maximum.problems + problems
        rounding = point.rounding if maximum.state else 0
        error = math.hypot(found.error, rounding, (_SHORTFALL * tolerance) ** 2 / 2)
        return cls(maximum, posterior, pilot, found.value, error, problems)

    @property
    def is_rough(self) -> bool:
        return any(problem.may_be_noise for problem in self.problems)


def assemble(evaluated: Evaluated, settings: Settings) -> Fit:
    maximum, posterior, pilot, value, error, problems = evaluated
    point, parameters, rows = (
        maximum.point,
        maximum.point.likelihood.parameters,
        maximum.point.likelihood.rows,
    )
    params, gradients = parameters.shown(point.theta), parameters.jacobian(point.theta)
    known = np.ones(gradients.shape[0])
    known[[index for problem in problems for index in problem.parameters]] = np.nan

    def shown(matrix: np.ndarray | None) -> np.ndarray | None:
        return (
            None if matrix is None else gradients @ (gradients @ matrix).T * np.outer(known, known)
        )

    def typed(tree: PyTree) -> PyTree:
        return jax.device_put(jax.tree.map(lambda x: np.asarray(x, settings.dtype), tree))

    def roots(variances: Any) -> PyTree:
        return typed(Layout.of(params).unflatten(np.sqrt(np.abs(variances)) * known))

    covariance = shown(sandwich(maximum, settings.robust))
    mc_covariance = shown(maximum.mc_covariance)
    mc_variances = gradients.power(2) @ maximum.mc_stderr**2
    explained = explain(problems)
    for flag, message in explained.items():
        warn(f"The fit is flagged {flag.name}: {message}.", RuntimeWarning)
    return Fit(
        params=typed(params),
        stderr=roots(np.nan if covariance is None else np.diag(covariance)),
        mc_stderr=roots(mc_variances if mc_covariance is None else np.diag(mc_covariance)),
        covariance=covariance,
        log_likelihood=value,
        log_likelihood_stderr=error,
        latents=typed(Latents(*posterior.moments(pilot))) if posterior else None,
        status=Status(sum(explained)),
        rows=float(rows.weights.sum()),
        problems=explained,
        free_parameters=int(maximum.may_move.sum()),
        robust=settings.robust,
        _mc_covariance=mc_covariance,
        _fingerprint=rows.fingerprint(),
        _observations=rows.observations(),
        redundant_parameters=maximum.redundant,
        _live=Live(maximum, posterior, settings.dtype, settings.setting),
    )
