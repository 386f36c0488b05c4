"""What no user calls: draws and their keys, sums, loops, derivatives and argument checks."""
