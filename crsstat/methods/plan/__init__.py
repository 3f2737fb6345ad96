"""Finding a plan: how each arm's outcome varies between people, and then whom to give which."""
