"""Evaluation, the paper's figures and reports."""
