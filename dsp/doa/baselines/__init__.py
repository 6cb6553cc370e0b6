"""The methods that the paper compares its own with. docs/method.md describes them."""
