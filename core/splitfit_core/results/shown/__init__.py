"""What the terminal, the pages and the exports all show of a result."""
