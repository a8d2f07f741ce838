"""Models' inputs that are valid, but look as if they were in another unit or form.

A keyword means the same in every model, so the checks go by keyword. They only warn, and they look
at a sample of the pairs, so they cost little.
"""
