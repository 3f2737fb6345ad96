"""The time until an event, with censoring."""
