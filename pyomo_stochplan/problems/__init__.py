"""Frozen, validated problem data."""
