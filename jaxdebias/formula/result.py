"""`fit`, and what it returns: a `Fit` under the user's own labels."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from .._core.arguments import as_key, check_count, listed
from ..fitting.fit import fit_transformed
from ..fitting.likelihood.protocol import generator_of
from ..fitting.result.fit import Fit
from ..intervals.interval import check_level, critical_value
from . import prediction
from .families import Gaussian, Ordinal, read_family
from .model import Model
from .table import Table

_NEEDS = {"zero": 0, "average": 1, "fitted": 2}


def fit(
    key: jax.Array,
    formula: str,
    data: Any,
    family: str = "gaussian",
    *,
    link: str | None = None,
    zero_inflation: str | None = None,
    **options: Any,
) -> "FormulaFit":
    """Fits a mixed model by exact maximum likelihood, from a formula as lme4 writes it.

    A formula runs Python, as in `formulaic`, so take none from a source that you do not trust.
    Lines with a missing value in any of its columns are left out, and so are redundant columns.

    Args:
        key: A PRNG key, typed or legacy.
        formula: Such as `"cbind(yes, no) ~ x + offset(log(t)) + (x | a/b) + (1 | c)"`.
        data: A pandas or polars data frame, or a dict of columns.
        family: "gaussian", "binomial", "poisson", "negative_binomial", "gamma" or "ordinal".
        link: "logit", "probit" or "cloglog", for binomial and ordinal responses. The others have
            one link each: the identity for "gaussian", and else the log.
        zero_inflation: For counts, a formula such as `"~ 1"` for the log odds of an extra zero.
        **options: Passed to `jd.fit`. `fixed` holds parameters at 0, by their names in the summary.
            `weights` and `robust` go by independent group, and not by line.

    Examples:
        >>> import jaxdebias.formula
        >>> table = {"y": [1.0, 2, 5, 6, 9, 10], "g": list("aabbcc")}
        >>> fit = jaxdebias.formula.fit(jax.random.key(0), "y ~ 1 + (1 | g)", table)
        >>> print(fit.coefficients()["estimate"].round(2), fit.variances()["estimate"].round(2))
        [5.5] [3.23 0.71]
    """
    model = Model.of(formula, data, read_family(family, link), zero_inflation)
    lines = model.lines(model.table)
    params, (rows, places) = model.first_params(lines), model.rows(lines)
    if isinstance(held := options.get("fixed"), Mapping):
        params.update({name: 0.0 for name in params if held.get(name)})
    show = model.correlated if any(effect.pairs for effect in model.effects) else None
    found = fit_transformed(
        key, model.log_joint, params, rows, model.start(rows), show_latents=show, **options
    )

    # Fits can be compared if they share their lines and their response, whatever their designs.
    response = np.column_stack([np.flatnonzero(model.table.is_complete), model.y[:, 0]])
    same = {
        "the response": ((len(response),), hashlib.blake2b(response.tobytes()).hexdigest()[:16])
    }
    parts = {each.name: getattr(found, each.name) for each in fields(found)}
    for name, kept in (
        ("_fingerprint", ("weights", "data['mask']")),
        ("_observations", ("weights",)),
    ):
        parts[name] = same | {x: parts[name][x] for x in kept}
    return FormulaFit(**parts, _model=model, _places=places)


@dataclass(frozen=True, eq=False, kw_only=True)
class FormulaFit(Fit):
    """A `Fit` whose `params` are a dict by name. It pickles with its table, and can then predict.

    Each method that gives a table gives a dict of columns, for `pandas.DataFrame`. `bic` counts the
    lines, as lme4's does. `latents` and `draws` hold the effects over their standard deviations.
    """

    _model: Model = field(repr=False)
    _places: list[tuple[np.ndarray, np.ndarray]] = field(repr=False)

    def coefficients(self, level: float = 0.95, exponentiate: bool = False) -> dict[str, Any]:
        """`table`'s columns for the fixed effects, and then for any cuts or zero inflation."""
        model = self._model

        def shown(params: dict) -> list:
            cuts = Ordinal.cuts(model.extra(params)) if isinstance(model.family, Ordinal) else ()
            return [params[name] for name in model.fixed.names + model.zero_names] + [*cuts]

        names = model.fixed.names + model.zero_names
        if isinstance(model.family, Ordinal):
            names += [f"cut[{k + 1}]" for k in range(len(model.extra_names))]
        return self.table(shown, level, exponentiate=exponentiate) | {"term": names}

    def variances(self, level: float = 0.95) -> dict[str, Any]:
        """Each standard deviation and correlation, with Wald's interval on an open scale."""
        model, labels = self._model, []
        for effect in model.effects:
            terms = effect.design.names
            labels += [(effect.name, f"sd({term})") for term in terms]
            labels += [(effect.name, f"cor({terms[i]}, {terms[j]})") for i, j in effect.pairs]
        has_residual = isinstance(model.family, Gaussian)
        labels += [("Residual", "sd")] * has_residual

        def unbounded(params: dict) -> list:
            found = []
            for effect in model.effects:
                root, own = (
                    effect.root(params),
                    zip(effect.pairs, effect.correlation_names, strict=True),
                )
                found += [params[name] for name in effect.sd_names]
                found += [
                    jnp.arctanh((root[i] * root[j]).sum()) if i else params[x] for (i, j), x in own
                ]
            return found + [params[name] for name in model.extra_names * has_residual]

        names = "estimate", "conf_low", "conf_high"
        table = self.table(unbounded, level) if labels else dict.fromkeys(names, np.zeros(0))
        is_sd = np.array([term.startswith("sd") for _, term in labels], bool)
        columns = {"group": [group for group, _ in labels], "term": [term for _, term in labels]}
        with np.errstate(over="ignore"):
            return columns | {
                x: np.where(is_sd, np.exp(table[x]), np.tanh(table[x])) for x in names
            }

    def effects(self) -> dict[str, Any]:
        """The posterior `mean` and `sd` of each effect, by `group`, `level` and `term`."""
        assert self.latents is not None
        found: dict[str, Any] = {name: [] for name in ("group", "level", "term", "mean", "sd")}
        for effect, means, sds in zip(
            self._model.effects, *map(self._by_level, self.latents), strict=True
        ):
            levels = [x[0] if len(x) == 1 else ":".join(map(str, x)) for x in effect.levels]
            found["group"] += [effect.name] * means.size
            found["level"] += [level for level in levels for _ in effect.design.names]
            found["term"] += effect.design.names * len(levels)
            found["mean"], found["sd"] = (
                np.append(found["mean"], means),
                np.append(found["sd"], sds),
            )
        return found

    def predict(
        self,
        data: Any = None,
        *,
        effects: Literal["fitted", "average", "zero"] = "fitted",
        level: float = 0.95,
    ) -> dict[str, np.ndarray]:
        """The response's mean for each line, as `estimate`, `conf_low` and `conf_high`.

        That is a chance for a binomial response, and the mean category, from 1, for an ordinal one.
        The interval carries the parameters' uncertainty, and that of any fitted effects.

        Args:
            data: New lines, in place of the fitted ones. One with a missing value gets NaN.
            effects: "fitted" puts each at its posterior mean, and averages for a new group.
                "average" is the mean over the population. "zero" is a typical group's.
            level: The coverage of the interval.
        """
        if effects not in _NEEDS or self.covariance is None or self.latents is None:
            wrong = f"effects must be {listed(list(_NEEDS))}, but got {effects!r}."
            raise ValueError(
                wrong if effects not in _NEEDS else "This fit has no covariance to predict with."
            )
        model, needs, margin = self._model, _NEEDS[effects], critical_value(check_level(level))
        aliases = {
            x: alias for x, alias in model.names.aliases.items() if x in model.columns[needs]
        }
        table = model.table if data is None else Table.of(data, aliases)
        # A variance at its limit is taken as known, as it is for the other errors.
        is_known = np.isnan(np.diag(self.covariance)) & ~np.isin(
            list(self.params), model.fixed.names
        )
        covariance = np.where(is_known | is_known[:, None], 0, self.covariance)
        found = np.zeros((3, 0))
        if table.is_complete.any():
            with jax.enable_x64(True):
                means, lines = self._by_level(self.latents.mean), model.lines(table, needs)
                found = prediction.predict(model, self._floats, covariance, means, lines, margin)
        return dict(zip(["estimate", "conf_low", "conf_high"], table.in_place(found), strict=True))

    def simulate(self, key: jax.Array, n: int) -> np.ndarray:
        """New responses with new effects, of shape (n, lines). Labels come as their numbers."""
        model, generator = self._model, generator_of(as_key(key))
        lines, found = model.lines(model.table), []
        with jax.enable_x64(True):
            roots = [
                np.asarray(x.sds(self._floats)[:, None] * x.root(self._floats))
                for x in model.effects
            ]
            for _ in range(check_count("n", n, least=1)):
                z = (
                    generator.normal(size=(len(x.levels), len(x.design.names)))
                    for x in model.effects
                )
                law, zeros = self._law(
                    lines, [x @ root.T for x, root in zip(z, roots, strict=True)]
                )
                shares = generator.uniform(1e-300, 1, (2, len(zeros)))
                found.append(np.where(shares[0] < zeros, 0, law.ppf(shares[1])))
        return model.table.in_place(np.array(found))

    def residuals(self, key: jax.Array) -> np.ndarray:
        """Quantile residuals, which are standard normal if the model is right.

        They are Dunn and Smyth's, of *Randomized quantile residuals*, given one draw of the effects
        from their posterior. That draw needs a fit that has not been pickled.
        """
        model, (draw_key, key) = self._model, jax.random.split(as_key(key))
        effects = self._by_level(jax.tree.map(lambda x: x[0], self.draws(draw_key, 1)))
        with jax.enable_x64(True):
            law, zeros = self._law(model.lines(model.table), effects)
        y = model.y[:, 0]
        low, high = law.cdf(y - model.family.is_discrete), law.cdf(y)
        low, high = zeros * (y > 0) + (1 - zeros) * low, zeros + (1 - zeros) * high
        return model.table.in_place(
            special.ndtri(low + (high - low) * generator_of(key).random(len(y)))
        )

    @property
    def _floats(self) -> dict[str, float]:
        return {name: float(value) for name, value in self.params.items()}

    @property
    def _bic_size(self) -> float:
        return len(self._model.y)

    def _by_level(self, latents: dict) -> list[np.ndarray]:
        """For each effect, levels by terms, in the units of the predictor."""
        return [
            np.asarray(latents[x.key], float)[places]
            * np.exp([self._floats[name] for name in x.sd_names])
            for x, places in zip(self._model.effects, self._places, strict=True)
        ]

    def _law(self, lines: Any, effects: list[np.ndarray]) -> tuple[Any, np.ndarray]:
        """Of each line given the effects, and its chance of an extra zero."""
        model, params = self._model, self._floats
        eta = (
            lines.offset
            + lines.fixed @ np.asarray(model.beta(params))
            + prediction.fitted_part(lines, effects)
        )
        law = model.family.law(model.y, eta, np.asarray(model.extra(params)))
        return law, special.expit(np.asarray(model.zero_logit(params, lines.zeros)))

    def _shown(self) -> tuple[list[str], list[tuple], list[str]]:
        model, (above, rows, below) = self._model, super()._shown()
        left_out = int((~model.table.is_complete).sum())
        counts = [f"{len(x.levels):,} of {x.name}" for x in model.effects]
        above[0] = f"Maximum likelihood: {model.formula}"
        above.insert(
            1, ", ".join([f"{len(model.y):,} lines", *dict.fromkeys(counts)]) + f"; {model.family}"
        )
        if left_out:
            above.append(f"Lines left out for a missing value: {left_out:,}")
        designs = [
            model.fixed,
            *(x.design for x in model.effects),
            *([model.zeros] if model.zeros else []),
        ]
        if dropped := [name for design in designs for name in design.dropped]:
            above.append(f"Columns dropped as redundant: {listed(dropped, 20)}")
        return above, rows, below
