"""One module or package for each method, all behind the protocol `targets.Method`."""
