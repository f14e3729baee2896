"""From stored readings to results: filing what has arrived, and folding it through the models."""
