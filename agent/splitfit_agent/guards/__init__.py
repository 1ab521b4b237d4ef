"""What keeps a filter or a formula from singling a person out. It wraps every step on a table."""
