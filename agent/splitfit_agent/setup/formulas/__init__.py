"""A site's part in a formula: its variables as columns, and the cells of its terms."""
