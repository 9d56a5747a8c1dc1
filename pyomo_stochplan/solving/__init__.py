"""`solve`, its solver interfaces and its diagnosis of infeasible models."""
