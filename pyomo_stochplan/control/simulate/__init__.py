"""Running a policy on sampled or replayed paths, and adding up what happens."""
