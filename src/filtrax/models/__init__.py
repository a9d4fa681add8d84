"""One family of models in each folder: its law, its exact recursion and its EM statistics."""
