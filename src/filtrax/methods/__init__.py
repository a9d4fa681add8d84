"""Ways to filter that suit more than one family of models."""
