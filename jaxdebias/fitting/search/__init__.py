"""From a start to the maximum and its errors, whatever makes the draws.

| Module | Job |
|---|---|
| `start`, `maximum` | The first estimate, and the stages from there |
| `step`, `climb`, `averaging` | One Newton step, many of them, and an optimiser's steps |
| `information`, `secants` | Minus the Hessian: measured, or guessed from the steps so far |
| `profile`, `limits` | Profile likelihoods, and the parameters that have no proper maximum |
| `consistency` | Whether the gradient is that of the value |
"""
