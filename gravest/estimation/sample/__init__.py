"""The rows and terms that an estimate can use."""
