"""A policy's exact cost and service."""
