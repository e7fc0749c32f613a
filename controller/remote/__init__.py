"""Nodes in other processes: the calls to them, their heartbeats and their leases."""
