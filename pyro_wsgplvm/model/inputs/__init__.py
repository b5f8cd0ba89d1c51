"""Check the model's data and options."""
