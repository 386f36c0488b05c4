"""Exact fits of mixed models from lme4's formulas. It needs the extra `formula`.

| Module | Job |
|---|---|
| `parsing`, `table`, `design` | A formula's parts, the user's table, and the matrices they make |
| `families` | The laws of a response |
| `model` | The parameters, the rows and the log joint |
| `result`, `prediction` | The fit under the user's own labels, and what it predicts |
"""

from importlib.util import find_spec

if find_spec("formulaic") is None:
    raise ImportError("jaxdebias.formula needs formulaic. Run: pip install formulaic")

from .result import FormulaFit, fit

__all__ = ["FormulaFit", "fit"]
