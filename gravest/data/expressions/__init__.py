"""The one reader and interpreter of expressions: in formulas, studies, filters and hypotheses.

Text becomes tokens and then a checked tree, and only that tree is evaluated. Formulas arrive in
study files and saved fits, so no text is ever handed to Python or to another library.
"""
