"""The Prometheus metrics and the live page."""
