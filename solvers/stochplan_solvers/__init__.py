"""Specialised planning algorithms: arrays in, arrays out. Internal to pyomo_stochplan."""
