"""The command line and the bundled experiments.

The public names are those that a study of your own needs, and the models `toy` and `ica`. They
load on first use, so that the command line starts without importing JAX.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
