"""Fitting a latency profile to measurements of an engine."""
