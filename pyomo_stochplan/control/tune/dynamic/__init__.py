"""Training a `DynamicPolicy` by stochastic dual dynamic programming. `tuner` is the way in."""
