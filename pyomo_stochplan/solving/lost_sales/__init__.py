"""Plans for random demand that is lost when it is not met, which a linear model can only bound."""
