"""The steps of each analysis. They know a design only through its scores."""
