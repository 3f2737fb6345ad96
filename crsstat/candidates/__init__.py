"""Discretising, mining and screening: from covariates to candidate rules."""
