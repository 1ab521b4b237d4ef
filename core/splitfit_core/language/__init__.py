"""Formulas and filters, as closed trees of known operations. Their text is parsed elsewhere."""
