"""Tables, figures and documents from plain frames."""
