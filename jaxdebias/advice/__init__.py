"""`diagnose`: whether unbiasedness pays for a sampler, from the `unevenness` of a `pilot`."""
