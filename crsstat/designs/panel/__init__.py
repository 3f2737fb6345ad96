"""Differences in differences on long data."""
