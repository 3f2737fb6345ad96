"""The methods. Each takes training rows and gives rule sets."""
