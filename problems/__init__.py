"""The estimators, each written once against the IR."""

__all__: list[str] = []
