"""Schedulers for static batching."""
