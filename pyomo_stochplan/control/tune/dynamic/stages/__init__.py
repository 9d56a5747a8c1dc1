"""From a problem to the small linear programs, one for each period, that a `DynamicPolicy` is trained on."""
