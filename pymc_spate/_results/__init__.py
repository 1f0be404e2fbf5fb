"""What a user gets back: the fit, its summary, its predictions and its file."""
