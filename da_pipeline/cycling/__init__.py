"""The sequence of windows: the store, the forecasts, the loops, the products and resuming."""
