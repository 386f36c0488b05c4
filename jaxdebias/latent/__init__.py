"""Models given by their log joint alone: an automatic proposal, and maximum likelihood.

| Module | Job |
|---|---|
| `density`, `mode`, `proposal` | One row's log joint, its peak, and importance weights round it |
| `marginal` | `marginal_log_likelihood`, the pure function |
| `model`, `compiling`, `likelihood` | The compiled programs of a fit, and the host's view of them |
| `curvature`, `climb`, `diagnosis`, `refinement`, `polish`, `averaging` | The stages of a fit |
| `precision`, `problems` | The final log-likelihood, and the words for what is wrong |
| `fitting`, `result`, `grouping` | `fit`, `Fit` and `group_rows` |
"""
