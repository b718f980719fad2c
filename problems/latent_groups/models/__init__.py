"""The models: each gives its loss, its refit, and what each unit says of its slopes."""
