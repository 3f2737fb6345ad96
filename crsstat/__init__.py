"""Causal Rule Sets: short rules that describe who gains most from a treatment."""
