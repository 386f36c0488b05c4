"""All that reads or rewrites a jaxpr, or defines a primitive. Look here first after a JAX upgrade.

No other package may import `jax.extend` or `jax.interpreters`.

| Module | Job |
|---|---|
| `closures` | A user's function, traced, with the arrays that it closes over |
| `dependence` | What each equation was computed from, and rewrites of equations |
| `mixing` | Whether a function of a batch treats each row on its own |
| `terms` | A log joint's terms, and the latents that each can depend on |
| `purity`, `refs`, `checks` | A sampler as a function of its key and of arrays alone |
| `zeros`, `derivatives` | Derivatives that autodiff alone would get wrong |
| `inspection`, `bounded` | A user's mistakes with indices and types, and a limit on their loops |
| `loops` | Loops of random length |
| `threefry` | The same random bits from fewer kernels |
| `reuse` | Compiled code that is kept between calls |
| `power_series` | Taylor coefficients of a user's function |
"""
