"""A site's rows from its owner's query to a SQL database."""
