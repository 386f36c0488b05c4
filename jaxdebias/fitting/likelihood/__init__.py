"""What the search sees: `protocol`, a `point`, the `pooling` of draws, and their `precision`."""
