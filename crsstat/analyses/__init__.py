"""The steps of each analysis. None of them asks which design it has."""
