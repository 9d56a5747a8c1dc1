"""A trained `DynamicPolicy` at work. `control/tune/dynamic` trains it."""
