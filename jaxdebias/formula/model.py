"""From a formula and a table to parameters, independent rows and a log joint."""

import itertools
from collections import OrderedDict
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import norm
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..fitting.model.grouping import group_rows
from ..latent.gaussian import matmul
from .design import INTERCEPT, Design, evaluate
from .families import Family, Gaussian, Ordinal, ResponseError
from .parsing import Bar, Names, parse
from .table import Table, column_names


class Effect(NamedTuple):
    """One term with a bar. Its `key` is its name in z, and `levels` are its groups' labels."""

    key: str
    name: str
    bar: Bar
    design: Design
    levels: pd.MultiIndex

    @property
    def sd_names(self) -> list[str]:
        return [f"log_sd({term} | {self.name})" for term in self.design.names]

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return (
            list(itertools.combinations(range(len(self.design.names)), 2)) * self.bar.is_correlated
        )

    @property
    def correlation_names(self) -> list[str]:
        """Past the first term, each is a partial correlation given the terms before."""
        terms = self.design.names
        return [f"atanh_cor({terms[i]}, {terms[j]} | {self.name})" for i, j in self.pairs]

    def sds(self, params: dict) -> jax.Array:
        return jnp.exp(_vector(params, self.sd_names))

    def root(self, params: dict) -> jax.Array:
        """The Cholesky factor of the correlations."""
        size = len(self.design.names)
        if not self.pairs:
            return jnp.eye(size)
        above, below = np.transpose(self.pairs)
        turns = (
            jnp.zeros((size, size)).at[below, above].set(_vector(params, self.correlation_names))
        )
        left = jnp.exp(-jnp.cumsum(jnp.log(jnp.cosh(turns)), axis=1)) * jnp.cosh(turns)
        return left * (jnp.tanh(turns) + jnp.eye(size))

    def correlated(self, params: dict, z: jax.Array) -> jax.Array:
        """The effects in their own standard deviations."""
        return matmul(z, self.root(params).T) if self.pairs else z


class Lines(NamedTuple):
    """The designs of some lines, and for each effect the place of their labels, or -1 if new."""

    fixed: np.ndarray
    offset: np.ndarray
    zeros: np.ndarray
    effects: list[np.ndarray]
    levels: list[np.ndarray]


@dataclass(frozen=True)
class Model:
    """It pickles, so a stored fit can still predict."""

    formula: str
    family: Family
    names: Names
    table: Table
    y: np.ndarray
    fixed: Design
    offsets: list[str]
    zeros: Design | None
    effects: list[Effect]
    # The columns of the right-hand side: with those of the effects' terms, and with their labels.
    columns: tuple[set[str], set[str], set[str]]

    @classmethod
    def of(cls, formula: str, data: Any, family: Family, zero_inflation: str | None) -> "Model":
        names = Names(column_names(data))
        parts, zeros = parse(formula, names), None
        if zero_inflation is not None:
            zeros = parse(zero_inflation, names, has_response=False)
            if not family.is_count or zeros.bars or zeros.offsets:
                raise ValueError("zero_inflation is for counts, and takes no bar and no offset.")
        if not (table := Table.of(data, names.aliases)).is_complete.any():
            raise ValueError("Every line has a missing value in some column of the formula.")
        try:
            y = family.read([evaluate(x, table, names) for x in parts.response])
        except ResponseError as error:
            needed, is_wrong = error.args
            where = "" if is_wrong is None else f", but is not in {table.line(is_wrong)}"
            raise ValueError(
                f"The response {formula.split('~')[0].strip()} must be {needed}{where}."
            ) from None
        fixed = Design.of(parts.fixed, table, names, without_intercept=isinstance(family, Ordinal))
        effects = [
            _effect(number, bar, table, names, family) for number, bar in enumerate(parts.bars)
        ]
        sds = [name for effect in effects for name in effect.sd_names]
        if twice := [name for name in sds if sds.count(name) > 1]:
            raise ValueError(
                f"The formula has the effect {twice[0][6:]} twice. Write 0 + in one term."
            )
        texts = [parts.fixed, *parts.offsets, zeros.fixed if zeros else ""]
        terms, groups = [x.terms for x in parts.bars], [x for bar in parts.bars for x in bar.group]
        columns = (
            names.among(texts),
            names.among(texts + terms),
            names.among(texts + terms + groups),
        )
        inflation = Design.of(zeros.fixed, table, names) if zeros else None
        return cls(
            formula, family, names, table, y, fixed, parts.offsets, inflation, effects, columns
        )

    def lines(self, table: Table, needs: int = 2) -> Lines:
        """`needs` is 0 for the fixed part, 1 for the effects' terms too, and 2 for their labels."""
        count = len(table.complete)
        offsets = (evaluate(x, table, self.names).to_numpy(float) for x in self.offsets)
        return Lines(
            self.fixed.matrix(table, self.names),
            sum(offsets, np.zeros(count)),
            self.zeros.matrix(table, self.names) if self.zeros else np.zeros((count, 0)),
            [x.design.matrix(table, self.names) for x in self.effects if needs],
            [
                x.levels.get_indexer(table.labels(x.bar.group))
                if needs == 2
                else np.full(count, -1)
                for x in self.effects
                if needs
            ],
        )

    @property
    def zero_names(self) -> list[str]:
        return [f"zero_inflation({name})" for name in self.zeros.names] if self.zeros else []

    @property
    def extra_names(self) -> list[str]:
        return list(self.family.start(self.y)[2])

    def first_params(self, lines: Lines) -> OrderedDict[str, float]:
        intercept, scale, extra = self.family.start(self.y)
        found = OrderedDict.fromkeys([*self.fixed.names, *self.zero_names], 0.0)
        if INTERCEPT in found:
            found[INTERCEPT] = intercept - lines.offset.mean()
        for effect, matrix in zip(self.effects, lines.effects, strict=True):
            found.update(
                zip(effect.sd_names, np.log(scale / (matrix**2).mean(axis=0) ** 0.5), strict=True)
            )
            found.update(dict.fromkeys(effect.correlation_names, 0.0))
        if shared := found.keys() & extra.keys():
            raise ValueError(f"The column {min(shared)!r} has the name of a parameter. Rename it.")
        return OrderedDict((name, float(x)) for name, x in (found | extra).items())

    def rows(self, lines: Lines) -> tuple[dict, list[tuple[np.ndarray, np.ndarray]]]:
        """The rows for `fit`, and for each effect's levels, their rows and their places in z."""
        groups = _independent_groups(lines.levels, len(self.y))
        columns = {"y": self.y, "fixed": lines.fixed, "offset": lines.offset, "zeros": lines.zeros}
        columns |= {
            f"x{x.key}": matrix for x, matrix in zip(self.effects, lines.effects, strict=True)
        }
        levels = {x.key: codes for x, codes in zip(self.effects, lines.levels, strict=True)}
        rows = group_rows(groups, {name: x for name, x in columns.items() if x.size}, levels=levels)
        order, places = np.argsort(groups, kind="stable"), []
        for key, codes in levels.items():
            first = np.unique(codes[order], return_index=True)[1]
            places.append((groups[order][first], rows[key][rows["mask"]][first]))
        return rows, places

    def start(self, rows: dict) -> dict[str, np.ndarray]:
        """With no effect, a latent that nothing reads stands in for one."""
        shapes = {x.key: (rows[x.key].max() + 1, len(x.design.names)) for x in self.effects}
        return {key: np.zeros(shape) for key, shape in (shapes or {"none": (1, 1)}).items()}

    def log_joint(self, params: dict, z: dict, row: dict) -> jax.Array:
        eta = row["offset"]
        if self.fixed.names:
            eta += matmul(row["fixed"], _vector(params, self.fixed.names))
        for effect in self.effects:
            values = effect.sds(params) * effect.correlated(params, z[effect.key])
            for column, own in zip(row[f"x{effect.key}"].T, values.T, strict=True):
                eta += column * (own[row[effect.key]] if len(own) > 1 else own[0])
        terms = self.log_densities(params, row["y"], eta, row.get("zeros"))
        return jnp.sum(terms, where=row["mask"]) + sum(norm.logpdf(x).sum() for x in z.values())

    def log_densities(self, params: dict, y: jax.Array, eta: jax.Array, zeros: Any) -> jax.Array:
        terms = self.family.log_density(y, eta, self.extra(params))
        if not self.zero_names:
            return terms
        logit = self.zero_logit(params, zeros)
        return jnp.where(y[:, 0] == 0, jnp.logaddexp(logit, terms), terms) - jax.nn.softplus(logit)

    def correlated(self, params: dict, z: dict, _: dict) -> dict:
        return {x.key: x.correlated(params, z[x.key]) for x in self.effects}

    def beta(self, params: dict) -> jax.Array:
        return _vector(params, self.fixed.names)

    def extra(self, params: dict) -> jax.Array:
        return _vector(params, self.extra_names)

    def zero_logit(self, params: dict, zeros: Any) -> jax.Array:
        """Of the chance that a line is zero whatever its mean."""
        if not self.zero_names:
            return jnp.full(len(zeros), -jnp.inf)
        return matmul(jnp.asarray(zeros), _vector(params, self.zero_names))


def _vector(params: dict, names: list[str]) -> jax.Array:
    return jnp.asarray([params[name] for name in names], float)


def _effect(number: int, bar: Bar, table: Table, names: Names, family: Family) -> Effect:
    name, levels = names.shown(":".join(bar.group)), table.labels(bar.group).unique().sort_values()
    design = Design.of(bar.terms, table, names)
    if len(levels) < 2:
        raise ValueError(f"The grouping {name} has one level, which says nothing of a variance.")
    if isinstance(family, Gaussian) and len(levels) == len(table.complete):
        raise ValueError(
            f"The grouping {name} has a level for each line, so it is the residual again."
        )
    if not design.names:
        raise ValueError(f"The term for {name} has no effect before its bar.")
    return Effect(f"{number} {name}", name, bar, design, levels)


def _independent_groups(levels: list[np.ndarray], count: int) -> np.ndarray:
    """Lines that share a level of any effect are in one group."""
    links = [sparse.csr_array((np.ones(count), (np.arange(count), codes))) for codes in levels]
    if not links:
        return np.arange(count)
    both = sparse.hstack(links)
    groups = connected_components(sparse.block_array([[None, both], [both.T, None]]))[1][:count]
    # Every row is padded to the largest, so scraps beside one great crossed part join it.
    sizes = np.bincount(groups)
    is_nested = any(codes.max() + 1 == len(sizes) for codes in levels)
    return groups if is_nested or sizes.max() < count / 2 else 0 * groups
