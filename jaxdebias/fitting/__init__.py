"""Maximum likelihood, driven from the host. The folders are its stages, lowest first.

| Part | Job |
|---|---|
| `model` | The rows, the parameters, the user's function as programs, and checks of it |
| `likelihood` | The one protocol that the search sees, and the pooling of draws |
| `integrators` | Lattices, Gaussians and the user's sampler, each behind that protocol |
| `search` | Steps, the information, profiles and limits |
| `result` | `Fit`, and what follows it |
| `setting`, `sources`, `fit` | Floats and devices, the choice of integrator, and the arguments |
"""
