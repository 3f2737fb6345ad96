"""Nuisance models, effect estimates, the γ regression, balance and overlap."""
