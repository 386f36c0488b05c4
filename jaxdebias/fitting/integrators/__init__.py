"""Sources of draws, each a `Likelihood`.

| Module | Job |
|---|---|
| `structured` | A log joint whose latents meet few others: lattices, and a sparse Gaussian |
| `dense` | Any log joint: points from one Gaussian over all of a row's latents |
| `log_joint`, `points`, `modes` | What those two share |
| `sampled` | The user's own sampler |
"""
