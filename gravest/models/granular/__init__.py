"""A city of finitely many people (Dingel and Tintelnot)."""
