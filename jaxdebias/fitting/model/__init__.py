"""The user's model and data, as the later stages see them.

| Module | Job |
|---|---|
| `grouping`, `rows`, `parameters` | The data and the parameters |
| `programs` | The user's function, compiled and run over batches of rows |
| `trial`, `checks`, `padding` | Trials on variants of the data: for mistakes, and to cut padding |
| `problems` | What can be wrong with a fit, in words |
"""
